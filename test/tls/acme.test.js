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
const at = (name) => `${name}.${DOMAIN}`;
const isOrderFor = ({ path, payload }, host) => path === '/order-plz' && payload.identifiers[0].value === host;
const stateOf = async (name) => (await user.json(`show ${name}`)).certificate;

function withFault(t, fault) {
  ca.faults.add(fault);
  t.teardown(() => ca.faults.delete(fault));
}

/** Worked out by openssl, and not by the code under test. */
async function ariIdOf(chain) {
  const text = await must(
    run('openssl', ['x509', '-noout', '-serial', '-ext', 'authorityKeyIdentifier'], { input: chain }),
  );
  const serial = /serial=(\w+)/.exec(text)[1].replace(/^[89A-F]/, '00$&');
  const issuer = /((?:\w\w:){5,}\w\w)/.exec(text)[1].replaceAll(':', '');
  return [issuer, serial].map((hex) => Buffer.from(hex, 'hex').toString('base64url')).join('.');
}

/** Moves one of a certificate's times to now, as if it had been issued a day ago, and resolves once it is replaced. */
async function renewed(host, column) {
  const { chain } = await stored(host, 'check_at > now()');
  await server.sql(
    `update certificates set ${column} = now(), issued_at = now() - interval '1 day', retry_at = null where name = $1`,
    [host],
  );
  await until(async () => (await stored(host)).chain !== chain);
}

// This order stays with the CA for as long as the other tests take, restarts included.
let slow = true;
ca.faults.add(async ({ path, pass }) => {
  if (!slow || !/^\/(my-order|finalize-order)\//.test(path)) return undefined;
  const answer = await pass();
  const order = JSON.parse(answer.text);
  const held = order.identifiers?.[0].value === at('slow') && order.status === 'valid';
  return held
    ? { ...answer, text: JSON.stringify({ ...order, status: 'processing', certificate: undefined }) }
    : answer;
});
await must(user.ssh('create slow'));

t.test('curl trusts the bare domain, and a site straight after its first push', async (t) => {
  await user.site('blog', { 'index.html': 'blog', _redirects: '/.well-known/* /index.html 301!' });
  await stored(at('blog'));
  t.match(await curl(at('blog')), { status: 0, stdout: 'blog' });
  t.match(await curl(DOMAIN, '/healthz'), { status: 0, stdout: /ok/ });
  t.match(await stateOf('blog'), { source: 'acme', state: 'valid', expiresAt: String, renewAt: String, error: null });
  t.notMatch(server.running.stdout(), '--cacert');
  t.notMatch((await stored(at('blog'))).key.toString('latin1'), 'PRIVATE KEY');
});

t.test('invented names are ordered nothing, and many visitors wait for one order', async (t) => {
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  withFault(t, (call) => (isOrderFor(call, at('busy')) ? held : undefined));
  const { output } = await user.site('busy', { 'index.html': 'busy' });
  t.match(output, /HTTPS certificate: being ordered.*Live at/s, 'the push does not wait');
  await until(() => ca.ordersFor(at('busy')).length > 0);

  const before = ca.orders.length;
  const invented = [`www.www.${at('blog')}`, 'example.test', ...Array.from({ length: 98 }, (_, n) => at(`guess-${n}`))];
  const answers = await Promise.all(invented.map((host) => offered(server, host)));
  t.same([...new Set(answers.map(({ names }) => names))], [`DNS:${DOMAIN}`]);

  const visitors = Promise.all(Array.from({ length: 50 }, () => offered(server, at('busy'))));
  release();
  t.same([...new Set((await visitors).map(({ names }) => names))], [`DNS:${at('busy')}`]);
  await stored(at('busy'));
  t.equal(ca.orders.length, before);
});

t.test('a custom domain and its twin get certificates, though the site redirects everything', async (t) => {
  await user.site('moved', { 'index.html': 'moved', _redirects: '/* https://elsewhere.test/:splat 301!' });
  const claimed = await user.json('domain add moved moved.test');
  dns.follow(claimed, ['A', 'CNAME']);
  await user.ssh('domain verify moved');
  await offered(server, 'moved.test');
  t.same(ca.ordersFor('moved.test'), [], 'not for a claim');

  dns.follow(claimed);
  await must(user.ssh('domain verify moved'));
  await Promise.all([stored('moved.test'), stored('www.moved.test')]);
  const leadsTo = async (host) => must(curl(host, '/a', '-o', '/dev/null', '-w', '%{redirect_url}'));
  t.equal(await leadsTo('moved.test'), 'https://elsewhere.test/a');
  t.equal(await leadsTo('www.moved.test'), `https://moved.test:${server.ports.https}/a`);
  t.match(await must(user.ssh('show moved')), /moved.test: live\n {2}Certificate: valid until/);
  t.equal((await server.get('blog', '/.well-known/acme-challenge/x', { secure: false })).status, 404);
});

t.test('a domain that has left DNS is not renewed, and holds up no other', async (t) => {
  dns.records['CNAME www.moved.test'] = undefined;
  await user.ssh('domain verify moved');
  await server.sql("update certificates set renew_at = now() where name = 'www.moved.test'");
  await renewed('moved.test', 'renew_at');
  t.same([ca.ordersFor('moved.test').length, ca.ordersFor('www.moved.test').length], [2, 1]);
  t.notOk(ca.ordersFor('moved.test')[1].replaces, "a CA without ARI is sent no 'replaces'");
});

t.test("a renewal in the CA's window changes the serial under load, and no request fails", async (t) => {
  const id = await ariIdOf((await stored(at('blog'))).chain);
  ca.windows = { [id]: { start: new Date(Date.now() - 7.2e6), end: new Date(Date.now() - 3.6e6) } };
  const trust = { ca: readFileSync(ca.root) };
  const kept = new Agent({ keepAlive: true });
  t.teardown(() => kept.destroy());
  const [outcomes, before] = [new Set(), await offered(server, at('blog'))];
  let deadline = Date.now() + 120_000;
  const load = [false, false, kept].map(async (agent) => {
    while (Date.now() < deadline)
      outcomes.add(await server.get('blog', '/', { ...trust, agent }).then(({ text }) => text, String));
  });
  await renewed(at('blog'), 'check_at');
  await until(async () => (await offered(server, at('blog'))).serial !== before.serial);
  deadline = Date.now() + 200;
  await Promise.all(load);
  t.same([...outcomes], ['blog']);
  t.match(ca.ordersFor(at('blog')), { length: 2, 1: { replaces: id } });
});

t.test("a refused 'replaces' is left out once, and a renewal that still fails is shown", async (t) => {
  let refuseAll = false;
  withFault(t, (call) => {
    if (!isOrderFor(call, at('busy'))) return undefined;
    if (call.payload.replaces)
      return refuseAll ? refusal(403, 'unauthorized', 'Not yours') : refusal(409, 'alreadyReplaced', 'Done');
    return refuseAll ? refusal(400, 'rejectedIdentifier', 'Not that name') : undefined;
  });
  await renewed(at('busy'), 'renew_at');
  refuseAll = true;
  await stored(at('busy'), 'check_at > now()');
  await server.sql('update certificates set renew_at = now(), retry_at = null where name = $1', [at('busy')]);
  await stored(at('busy'), 'error is not null');
  t.same(
    ca.ordersFor(at('busy')).map(({ replaces }) => !!replaces),
    [false, true, false, true, false],
  );
  t.match(
    await must(user.ssh('show busy')),
    /Certificate +valid until .*, but its renewal failed. .*Not that name. The next try is at/,
  );
  t.match(await curl(at('busy')), { stdout: 'busy' });
});

t.test('a bad nonce, or a CA that is busy for a moment, costs no second order', async (t) => {
  const busy = new Set(['/nonce-plz', '/chalZ', '/certZ']);
  withFault(
    t,
    ({ path }) => busy.delete(/^\/[\w-]+/.exec(path)[0]) && refusal(503, 'rateLimited', 'Busy', { 'retry-after': '1' }),
  );
  let once = true;
  withFault(t, ({ path }) => {
    if (!once || !path.startsWith('/finalize-order/')) return undefined;
    once = false;
    return refusal(400, 'badNonce', 'Stale');
  });
  await must(user.ssh('create nonce'));
  await stored(at('nonce'));
  t.same([once, busy.size, ca.ordersFor(at('nonce')).length], [false, 0, 1]);
  t.notMatch(server.running.stderr(), 'Busy');
});

t.test('an order is not asked about again before the time that the CA names', async (t) => {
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
  await stored(at('patient'));
  t.ok(waits.length > 0 && Math.min(...waits) >= 1900, `waited ${waits} ms`);
});

t.test('a CA at its limit fails no push, and the push says when it is tried again', async (t) => {
  const limit = refusal(429, 'rateLimited', 'Too many certificates', { 'retry-after': '86400' });
  withFault(t, (call) => (isOrderFor(call, at('late')) ? limit : undefined));
  await must(user.ssh('create late'));
  const { retry_at: retry } = await stored(at('late'), 'error is not null');
  t.ok(Math.abs(retry - Date.now() - 864e5) < 600_000);
  const { output } = await user.site('late', { 'index.html': 'late' });
  t.match(
    output,
    `not issued. The CA answered 429: Too many certificates. The next try is at ${retry.toISOString().slice(0, 10)}`,
  );
  t.equal(await server.text('late'), 'late', "the server's own CA stands in");
});

t.test('a restart orders nothing, and keeps the account and every back-off', async (t) => {
  dns.records[`A ${at('astray')}`] = ['127.0.0.2'];
  await must(user.ssh('create astray'));
  await stored(at('astray'), 'error is not null');
  t.match(await stateOf('astray'), { state: 'failed', error: /check failed: .*127.0.0.2/, retryAt: String });
  // However long these tests take, no back-off runs out in them.
  await server.sql("update certificates set retry_at = retry_at + interval '1 hour' where error is not null");

  const [orders, { serial }] = [ca.orders.length, await offered(server, at('blog'))];
  for (const signal of ['SIGTERM', 'SIGKILL']) {
    await server.stop(signal);
    await server.start();
    await must(user.ssh(`create after-${signal.toLowerCase()}`));
    await stored(at(`after-${signal.toLowerCase()}`));
  }
  t.same(
    ca.orders.slice(orders).map(({ names }) => names),
    [at('after-sigterm'), at('after-sigkill')],
  );
  t.equal((await offered(server, at('blog'))).serial, serial);
  t.equal(ca.accounts.size, 1);
});

t.test('doctor gives the state of each certificate', async (t) => {
  const findings = JSON.parse((await berth(['doctor', '--json', '--outbound', 'none'], server.env)).stdout);
  const about = (text) => findings.find(({ message }) => message.includes(text));
  t.match(about(`*.${DOMAIN} points`), { level: 'ok' });
  t.match(about(`of ${at('blog')}`), { level: 'ok', message: /valid until/ });
  t.match(about(`of ${at('astray')}`), { level: 'warning', message: /next try/, fix: /port 80/ });
  t.match(about(`of ${at('slow')}`), { level: 'warning', message: /being ordered/ });
});

t.test("an administrator's retry ends a back-off, but not a wait that the CA asked for", async (t) => {
  dns.records[`A ${at('astray')}`] = undefined;
  t.same((await user.json('admin certificates retry')).retrying.sort(), [at('astray'), at('busy')]);
  await stored(at('astray'));
  t.match(
    (await user.json('admin certificates')).find(({ name }) => name === at('late')),
    { state: 'failed' },
  );
  t.equal(ca.ordersFor(at('late')).length, 1);
});

t.test('a domain that is pointed here at last is ordered at once', async (t) => {
  dns.follow(await user.json('domain add blog shop.later.test --main'), ['TXT']);
  dns.records['A shop.later.test'] = ['127.0.0.2'];
  t.match(await user.json('domain verify blog'), noExtraItems([{ state: 'misdirected' }]));
  await stored('shop.later.test', 'error is not null');
  t.match(await curl(at('blog')), { stdout: 'blog' }, 'nobody is sent there before it works');
  t.match(await user.json('share link blog'), { url: at('blog') });
  await addDomain(user, dns, 'blog', 'shop.later.test --main');
  await until(async () => (await curl(at('blog'), '/', '-w', '%{redirect_url}')).stdout.includes('shop.later.test'));
  t.match(await curl('shop.later.test'), { stdout: 'blog' });
});

t.test("one account cannot use up the domain's week", async (t) => {
  const bob = await createUser(server, 'bob');
  await must(bob.ssh('create first'));
  await stored(at('first'));
  await must(bob.ssh('rename first second'));
  t.match(await stored(at('second'), 'error is not null'), { error: /gets 1 new ones a week/ });
  t.same(ca.ordersFor(at('second')), []);
});

t.test('a name that comes back has its certificate still', async (t) => {
  await must(user.ssh('rm nonce --yes'));
  await must(user.ssh('create nonce'));
  t.match(await stateOf('nonce'), { state: 'valid' });
  t.equal(ca.ordersFor(at('nonce')).length, 1);
});

t.test('an order that the CA sits on is finished, and is the only one', async (t) => {
  t.match(await stateOf('slow'), { state: 'pending' });
  slow = false;
  await stored(at('slow'));
  t.equal(ca.ordersFor(at('slow')).length, 1);
  t.same(server.errors(), []);
});
