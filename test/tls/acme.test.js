import { readFileSync } from 'node:fs';
import { Agent } from 'node:https';
import t from 'tap';
import { DOMAIN, offered, refusal, startPublicServer } from '../support/ca.js';
import { addDomain } from '../support/dns.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, until } from '../support/run.js';
import { berth } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

const { server, dns, ca, curl, stored } = await startPublicServer(t, {
  prepare: () => ({
    BERTH_ACME_EMAIL: 'operator@example.test',
    BERTH_SIGNUP: 'open',
    BERTH_LIMIT_SUBDOMAIN_CERTIFICATES: '1',
  }),
});
const user = await createAdmin(server);
await stored(DOMAIN);
const hostOf = (name) => `${name}.${DOMAIN}`;
const isOrderFor = ({ path, payload }, host) => path === '/order-plz' && payload.identifiers[0].value === host;
const stateOf = async (name) => (await user.json(`show ${name}`)).certificate;

/** Pushes a site whose front page is its name, and waits for its certificate. */
async function pushAndAwaitCertificate(name, files) {
  await user.site(name, { 'index.html': name, ...files });
  await stored(hostOf(name));
}

/** Makes the CA offer ACME Renewal Information (ARI) until the test ends. `windows` is keyed by ARI identifier. */
function withAri(t, windows = {}) {
  ca.windows = windows;
  t.teardown(() => {
    ca.windows = undefined;
  });
}

function withFault(t, fault) {
  ca.faults.add(fault);
  t.teardown(() => ca.faults.delete(fault));
}

/** Computes a certificate's ARI identifier with openssl, independently of the code under test. */
async function ariIdOf(chain) {
  const text = await must(
    run('openssl', ['x509', '-noout', '-serial', '-ext', 'authorityKeyIdentifier'], { input: chain }),
  );
  const serial = /serial=(\w+)/.exec(text)[1].replace(/^[89A-F]/, '00$&');
  const issuer = /((?:\w\w:){5,}\w\w)/.exec(text)[1].replaceAll(':', '');
  return [issuer, serial].map((hex) => Buffer.from(hex, 'hex').toString('base64url')).join('.');
}

/** Moves one of a certificate's times to now, as if it had been issued a day ago, and resolves once it is replaced. */
async function forceRenewal(host, column) {
  const { chain } = await stored(host, 'check_at > now()');
  await server.sql(
    `update certificates set ${column} = now(), issued_at = now() - interval '1 day', retry_at = null where name = $1`,
    [host],
  );
  await until(async () => (await stored(host)).chain !== chain);
}

t.test('curl trusts the bare domain, and a site straight after its first push', async (t) => {
  await pushAndAwaitCertificate('blog', { _redirects: '/.well-known/* /index.html 301!' });
  t.match(await curl(hostOf('blog')), { status: 0, stdout: 'blog' });
  t.match(await curl(DOMAIN, '/healthz'), { status: 0, stdout: /ok/ });
  t.match(await stateOf('blog'), { source: 'acme', state: 'valid', expiresAt: String, renewAt: String, error: null });
  t.notMatch(server.running.stdout(), '--cacert');
  t.notMatch((await stored(hostOf('blog'))).key.toString('latin1'), 'PRIVATE KEY');
  t.equal((await server.get('blog', '/.well-known/acme-challenge/x', { secure: false })).status, 404);
});

t.test('unknown names cause no order, and concurrent visitors share one order', async (t) => {
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  withFault(t, (call) => (isOrderFor(call, hostOf('busy')) ? held : undefined));
  const { output } = await user.site('busy', { 'index.html': 'busy' });
  t.match(output, /HTTPS certificate: being ordered.*Live at/s, 'the push does not wait');
  await until(() => ca.ordersFor(hostOf('busy')).length > 0);

  const before = ca.orders.length;
  const unknown = [
    `www.www.${hostOf('busy')}`,
    'example.test',
    ...Array.from({ length: 98 }, (_, n) => hostOf(`guess-${n}`)),
  ];
  const answers = await Promise.all(unknown.map((host) => offered(server, host)));
  t.same([...new Set(answers.map(({ names }) => names))], [`DNS:${DOMAIN}`]);

  const visitors = Promise.all(Array.from({ length: 50 }, () => offered(server, hostOf('busy'))));
  release();
  t.same([...new Set((await visitors).map(({ names }) => names))], [`DNS:${hostOf('busy')}`]);
  await stored(hostOf('busy'));
  t.equal(ca.orders.length, before);
});

t.test('a custom domain gets certificates, which are renewed while DNS points here', async (t) => {
  await pushAndAwaitCertificate('moved', { _redirects: '/* https://elsewhere.test/:splat 301!' });

  await t.test('the domain and www get them once verified, though the site redirects every path', async (t) => {
    const claimed = await user.json('domain add moved moved.test');
    dns.follow(claimed, ['A', 'CNAME']);
    await user.ssh('domain verify moved');
    await offered(server, 'moved.test');
    t.same(ca.ordersFor('moved.test'), [], 'nothing is ordered before verification');

    dns.follow(claimed);
    await must(user.ssh('domain verify moved'));
    await Promise.all([stored('moved.test'), stored('www.moved.test')]);
    const leadsTo = async (host) => must(curl(host, '/a', '-o', '/dev/null', '-w', '%{redirect_url}'));
    t.equal(await leadsTo('moved.test'), 'https://elsewhere.test/a');
    t.equal(await leadsTo('www.moved.test'), `https://moved.test:${server.ports.https}/a`);
    t.match(await must(user.ssh('show moved')), /moved.test: live\n {2}Certificate: valid until/);
  });

  await t.test('a name that is no longer in DNS is not renewed, and does not delay the other', async (t) => {
    dns.records['CNAME www.moved.test'] = undefined;
    await user.ssh('domain verify moved');
    await server.sql("update certificates set renew_at = now() where name = 'www.moved.test'");
    await forceRenewal('moved.test', 'renew_at');
    t.same([ca.ordersFor('moved.test').length, ca.ordersFor('www.moved.test').length], [2, 1]);
    t.notOk(ca.ordersFor('moved.test')[1].replaces, "a CA without ARI is sent no 'replaces'");
  });
});

t.test("a renewal in the CA's window replaces the certificate under load, and no request fails", async (t) => {
  await pushAndAwaitCertificate('loaded');
  const id = await ariIdOf((await stored(hostOf('loaded'))).chain);
  withAri(t, { [id]: { start: new Date(Date.now() - 7.2e6), end: new Date(Date.now() - 3.6e6) } });
  const trust = { ca: readFileSync(ca.root) };
  const keepAliveAgent = new Agent({ keepAlive: true });
  t.teardown(() => keepAliveAgent.destroy());
  const [outcomes, before] = [new Set(), await offered(server, hostOf('loaded'))];
  let deadline = Date.now() + 120_000;
  const load = [false, false, keepAliveAgent].map(async (agent) => {
    while (Date.now() < deadline)
      outcomes.add(await server.get('loaded', '/', { ...trust, agent }).then(({ text }) => text, String));
  });
  await forceRenewal(hostOf('loaded'), 'check_at');
  await until(async () => (await offered(server, hostOf('loaded'))).serial !== before.serial);
  deadline = Date.now() + 200;
  await Promise.all(load);
  t.same([...outcomes], ['loaded']);
  t.match(ca.ordersFor(hostOf('loaded')), noExtraItems([{ names: hostOf('loaded') }, { replaces: id }]));
});

t.test('a bad nonce or a briefly unavailable CA does not cause a second order', async (t) => {
  const busy = new Set(['/nonce-plz', '/chalZ', '/certZ']);
  withFault(
    t,
    ({ path }) => busy.delete(/^\/[\w-]+/.exec(path)[0]) && refusal(503, 'rateLimited', 'Busy', { 'retry-after': '1' }),
  );
  let nonceFaultPending = true;
  withFault(t, ({ path }) => {
    if (!nonceFaultPending || !path.startsWith('/finalize-order/')) return undefined;
    nonceFaultPending = false;
    return refusal(400, 'badNonce', 'Stale');
  });
  await must(user.ssh('create nonce'));
  await stored(hostOf('nonce'));
  t.same([nonceFaultPending, busy.size, ca.ordersFor(hostOf('nonce')).length], [false, 0, 1]);
  t.notMatch(server.running.stderr(), 'Busy');
});

t.test("an order is not polled before the CA's Retry-After time", async (t) => {
  const [finalized, waits] = [new Map(), []];
  withFault(t, async ({ path, pass }) => {
    const [, step, id] = path.split('/');
    if (step === 'my-order' && finalized.has(id)) waits.push(Date.now() - finalized.get(id));
    if (step !== 'finalize-order') return undefined;
    const { headers, text, status } = await pass();
    finalized.set(id, Date.now());
    // Pebble may have issued it already.
    const unfinished = JSON.stringify({ ...JSON.parse(text), status: 'processing' });
    return { status, text: unfinished, headers: { ...headers, 'retry-after': '2' } };
  });
  await must(user.ssh('create patient'));
  await stored(hostOf('patient'));
  t.ok(waits.length > 0 && Math.min(...waits) >= 1900, `waited ${waits} ms`);
});

t.test('a misdirected domain gets its certificate as soon as DNS points here', async (t) => {
  await pushAndAwaitCertificate('store');
  dns.follow(await user.json('domain add store shop.later.test --main'), ['TXT']);
  dns.records['A shop.later.test'] = ['127.0.0.2'];
  t.match(await user.json('domain verify store'), noExtraItems([{ state: 'misdirected' }]));
  await stored('shop.later.test', 'error is not null');
  t.match(await curl(hostOf('store')), { stdout: 'store' }, 'visitors are not redirected to it before it works');
  t.match(await user.json('share link store'), { url: hostOf('store') });
  await addDomain(user, dns, 'store', 'shop.later.test --main');
  await until(async () =>
    (await curl(hostOf('store'), '/', '-w', '%{redirect_url}')).stdout.includes('shop.later.test'),
  );
  t.match(await curl('shop.later.test'), { stdout: 'store' });
});

t.test("one account cannot use up the domain's weekly quota of certificates", async (t) => {
  const bob = await createUser(server, 'bob');
  await must(bob.ssh('create first'));
  await stored(hostOf('first'));
  await must(bob.ssh('rename first second'));
  t.match(await stored(hostOf('second'), 'error is not null'), { error: /gets 1 new ones a week/ });
  t.same(ca.ordersFor(hostOf('second')), []);
});

t.test('a site that is removed and created again keeps its certificate', async (t) => {
  await must(user.ssh('create again'));
  await stored(hostOf('again'));
  await must(user.ssh('rm again --yes'));
  await must(user.ssh('create again'));
  t.match(await stateOf('again'), { state: 'valid' });
  t.equal(ca.ordersFor(hostOf('again')).length, 1);
});

t.test('stalled and failed orders are reported, survive restarts, and can be retried', async (t) => {
  // The CA keeps the order for 'slow' in processing until the last step.
  let stalling = true;
  withFault(t, async ({ path, pass }) => {
    if (!stalling || !/^\/(my-order|finalize-order)\//.test(path)) return undefined;
    const answer = await pass();
    const order = JSON.parse(answer.text);
    const held = order.identifiers?.[0].value === hostOf('slow') && order.status === 'valid';
    return held
      ? { ...answer, text: JSON.stringify({ ...order, status: 'processing', certificate: undefined }) }
      : answer;
  });
  await must(user.ssh('create slow'));

  await t.test("a renewal is retried without a refused 'replaces', and reported if it still fails", async (t) => {
    await pushAndAwaitCertificate('renewing');
    withAri(t);
    let refuseAll = false;
    withFault(t, (call) => {
      if (!isOrderFor(call, hostOf('renewing'))) return undefined;
      if (call.payload.replaces)
        return refuseAll ? refusal(403, 'unauthorized', 'Not yours') : refusal(409, 'alreadyReplaced', 'Done');
      return refuseAll ? refusal(400, 'rejectedIdentifier', 'Not that name') : undefined;
    });
    await forceRenewal(hostOf('renewing'), 'renew_at');
    refuseAll = true;
    await stored(hostOf('renewing'), 'check_at > now()');
    await server.sql('update certificates set renew_at = now(), retry_at = null where name = $1', [hostOf('renewing')]);
    await stored(hostOf('renewing'), 'error is not null');
    t.same(
      ca.ordersFor(hostOf('renewing')).map(({ replaces }) => !!replaces),
      [false, true, false, true, false],
    );
    t.match(
      await must(user.ssh('show renewing')),
      /Certificate +valid until .*, but its renewal failed. .*Not that name. The next try is at/,
    );
    t.match(await curl(hostOf('renewing')), { stdout: 'renewing' });
  });

  await t.test('a rate limit at the CA does not fail the push, which says when the next attempt is', async (t) => {
    const limit = refusal(429, 'rateLimited', 'Too many certificates', { 'retry-after': '86400' });
    withFault(t, (call) => (isOrderFor(call, hostOf('late')) ? limit : undefined));
    await must(user.ssh('create late'));
    const { retry_at: retry } = await stored(hostOf('late'), 'error is not null');
    t.ok(Math.abs(retry - Date.now() - 864e5) < 600_000);
    const { output } = await user.site('late', { 'index.html': 'late' });
    t.match(
      output,
      `not issued. The CA answered 429: Too many certificates. The next try is at ${retry.toISOString().slice(0, 10)}`,
    );
    t.equal(await server.text('late'), 'late', "the server's own CA is the fallback");
  });

  await t.test('a restart orders nothing, and keeps the ACME account and every back-off', async (t) => {
    dns.records[`A ${hostOf('misdirected')}`] = ['127.0.0.2'];
    await must(user.ssh('create misdirected'));
    await stored(hostOf('misdirected'), 'error is not null');
    t.match(await stateOf('misdirected'), { state: 'failed', error: /check failed: .*127.0.0.2/, retryAt: String });
    // This keeps the back-offs from expiring, however long the test takes.
    await server.sql("update certificates set retry_at = retry_at + interval '1 hour' where error is not null");

    const [orders, { serial }] = [ca.orders.length, await offered(server, hostOf('renewing'))];
    for (const signal of ['SIGTERM', 'SIGKILL']) {
      await server.stop(signal);
      await server.start();
      await must(user.ssh(`create after-${signal.toLowerCase()}`));
      await stored(hostOf(`after-${signal.toLowerCase()}`));
    }
    t.same(
      ca.orders.slice(orders).map(({ names }) => names),
      [hostOf('after-sigterm'), hostOf('after-sigkill')],
    );
    t.equal((await offered(server, hostOf('renewing'))).serial, serial);
    t.equal(ca.accounts.size, 1);
  });

  await t.test('doctor reports the state of each certificate', async (t) => {
    const findings = JSON.parse((await berth(['doctor', '--json', '--outbound', 'none'], server.env)).stdout);
    const about = (text) => findings.find(({ message }) => message.includes(text));
    t.match(about(`*.${DOMAIN} points`), { level: 'ok' });
    t.match(about(`of ${hostOf('after-sigterm')}`), { level: 'ok', message: /valid until/ });
    t.match(about(`of ${hostOf('misdirected')}`), { level: 'warning', message: /next try/, fix: /port 80/ });
    t.match(about(`of ${hostOf('slow')}`), { level: 'warning', message: /being ordered/ });
  });

  await t.test("an administrator's retry ends a back-off, but not a wait that the CA asked for", async (t) => {
    dns.records[`A ${hostOf('misdirected')}`] = undefined;
    const { retrying } = await user.json('admin certificates retry');
    t.same(
      ['misdirected', 'renewing', 'late', 'slow', 'after-sigterm', 'after-sigkill'].filter((name) =>
        retrying.includes(hostOf(name)),
      ),
      ['misdirected', 'renewing'],
    );
    await stored(hostOf('misdirected'));
    await stored(hostOf('renewing'), 'renew_at > now()');
    t.match(
      (await user.json('admin certificates')).find(({ name }) => name === hostOf('late')),
      { state: 'failed' },
    );
    t.equal(ca.ordersFor(hostOf('late')).length, 1);
  });

  await t.test('the stalled order completes once the CA is ready, and was never repeated', async (t) => {
    t.match(await stateOf('slow'), { state: 'pending' });
    stalling = false;
    await stored(hostOf('slow'));
    t.equal(ca.ordersFor(hostOf('slow')).length, 1);
    t.same(server.errors(), []);
  });
});
