import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect as connectSecurely } from 'node:tls';
import t from 'tap';
import { fsck, history, newFile, returning, SOUND } from '../../backup/helpers.js';
import { apiOf } from '../../support/api.js';
import { builtBy, startAppServer, webApp } from '../../support/apps.js';
import { BODIES, startLlmServer } from '../../support/llm.js';
import { CACHE, inside } from '../../support/machines.js';
import { must, run, scratch, until } from '../../support/run.js';
import { ANY_PORTS, berth, startServer } from '../../support/server.js';
import { ownAddress, startBalancer, startDatabase } from '../../support/servers.js';

// The installation starts as one host with embedded Postgres, and is migrated as docs/scaling.md describes.
// No test changes the owner's balance or the site 'blog', so they can be compared with their state before the migration.
const { server: single, vendor, admin: operator, customer } = await startLlmServer(t, {}, startAppServer);
const owner = await customer('1');
const [caller, spender] = [await customer('1'), await customer('1')];
await owner.site('blog', { 'index.html': 'first' });
await must(owner.ssh('new dev'));
await inside(owner, 'dev').sh('echo kept >/root/note');
await owner.call('chat');
const before = { usage: await owner.settled(), commits: await history(owner, 'blog') };
await single.stop();
const backup = newFile();
await must(berth(['backup', backup], single.env));

const database = await startDatabase(t);
const [balancer, peers] = [ownAddress(), ownAddress()];
const links = { main: await database.link(), front: await database.link() };
const shared = {
  ...vendor.settings,
  BERTH_CACHE: CACHE,
  BERTH_STORAGE: join(scratch(), 'storage'),
  BERTH_SECRET: readFileSync(join(single.data, 'secret'), 'utf8').trim(),
  BERTH_PROXY_PROTOCOL: balancer,
  BERTH_SIGNUP: 'open',
};
const settingsOf = (role, port) => ({
  ...shared,
  BERTH_DATA: join(scratch(), 'data'),
  BERTH_DATABASE_URL: links[role].url,
  BERTH_PEER_ADDRESS: `${peers}:${port}`,
  BERTH_ROLE: role,
});
const mainSettings = settingsOf('main', 7401);
await must(berth(['restore', backup], mainSettings));
const main = await startAppServer(t, mainSettings);
const front = await startServer(t, { ...settingsOf('front', 7402), BERTH_WORKERS: '1' });

const [atMain, atFront, admin] = [
  await returning(owner, main),
  await returning(owner, front),
  await returning(operator, front),
];
const { token } = await atMain.json('token create --scope read,deploy,machines');
const publish = (name, text) => apiOf(main, token).must(`PUT /sites/${name}`, { files: { 'index.html': text } });
await atFront.site('shop', webApp('one'));
const asOwner = { headers: { authorization: `Bearer ${token}` } };
const onBoth = (request) => Promise.all([main, front].map(request));
const statusOf = (name, options) => onBoth(async (server) => (await server.get(name, '/', options)).status);
const serverStates = async () =>
  (await admin.json('admin nodes')).map(({ role, state }) => `${role} ${state}`).join(', ');

/** Creates a site. Resolves to a function that pushes a new page to it, through the server that `user` connects to. */
async function createSite(name) {
  const site = await atMain.site(name, { 'index.html': 'first' });
  return async (user, text) => {
    await site.commit({ 'index.html': text });
    return user.git(['push', user.remote(name), 'HEAD'], { cwd: site.folder });
  };
}

function callLlm(server, payer = caller, more = {}) {
  const headers = { authorization: `Bearer ${payer.token}` };
  const body = JSON.stringify({ ...BODIES.messages, ...more });
  return server.get('', '/llm/v1/messages', { method: 'POST', secure: false, headers, body });
}

async function startStalledCall(server) {
  const headers = { authorization: `Bearer ${caller.token}` };
  const request = server.open('', '/llm/v1/messages', { method: 'POST', headers }).on('error', () => {});
  request.end(JSON.stringify({ ...BODIES.messages, stream: true, standIn: { ending: 'stall' } }));
  const [response] = await once(request, 'response');
  await once(
    response.on('error', () => {}),
    'data',
  );
  return response;
}

const reservationCount = async () => (await database.sql('select from holds')).length;
async function checkLedger(t) {
  await until(async () => (await reservationCount()) === 0);
  const text = `select balance from balances where balance < 0
    or balance <> (select coalesce(sum(amount), 0) from ledger where ledger.account_id = balances.account_id)`;
  t.same(await database.sql(text), [], 'the ledger balances');
}

t.test("migrating to several servers keeps the host key, histories, balances and machines' files", async (t) => {
  t.same(await onBoth((server) => server.text('blog')), ['first', 'first']);
  t.strictSame({ usage: await atFront.json('usage'), commits: await history(atFront, 'blog') }, before);
  t.equal(await inside(atFront, 'dev').sh('cat /root/note'), 'kept');
  t.equal(await serverStates(), 'main up, front up');
  t.match(await must(admin.ssh('admin nodes')), `${peers}:7402  front  up`);
});

t.test('when a push, a rollback or a revocation returns, every server has applied it', async (t) => {
  const pushThrough = await createSite('news');
  for (const [text, user] of [
    ['second', atFront],
    ['third', atMain],
  ]) {
    await must(pushThrough(user, text));
    t.same(await onBoth((server) => server.text('news')), [text, text]);
  }
  await must(atFront.ssh('rollback news'));
  t.same(await onBoth((server) => server.text('news')), ['second', 'second']);

  await must(atMain.ssh('share private news'));
  const temporary = await atMain.json('token create --scope read');
  const withTemporary = { headers: { authorization: `Bearer ${temporary.token}` } };
  t.same(
    [await statusOf('news'), await statusOf('news', withTemporary)],
    [
      [404, 404],
      [200, 200],
    ],
  );
  await must(atMain.ssh(`token rm ${temporary.id} --yes`));
  t.same(await statusOf('news', withTemporary), [404, 404]);
});

t.test('a change does not return until a slow server has applied it', async (t) => {
  await publish('late', 'early');
  t.equal(await front.text('late'), 'early');
  t.teardown(() => links.front.setCut(false));
  links.front.setCut(true);
  const published = publish('late', 'late');
  const [onReturn] = await Promise.all([
    published.then(() => front.text('late')),
    until(async () => (await main.text('late')) === 'late').then(() =>
      sleep(500).then(() => links.front.setCut(false)),
    ),
  ]);
  t.equal(onReturn, 'late');
});

t.test('a front server reaches apps, machines and the API, and rate limits count across servers', async (t) => {
  t.equal(await front.text('shop'), await main.text('shop'));
  await inside(atFront, 'dev').serve('python3 -m http.server -d /root 8080');
  t.equal((await front.get('dev', '/note')).status, 404);
  t.equal((await front.get('dev', '/note', asOwner)).text, 'kept\n');

  const remaining = [];
  for (const server of [main, front]) {
    const { headers } = await server.get('', '/api/v1/sites', asOwner);
    remaining.push(Number(headers['ratelimit-remaining']));
  }
  t.equal(remaining[1], remaining[0] - 1);
});

t.test('behind a load balancer, a client keeps its address, and only the balancer can state one', async (t) => {
  await must(atMain.ssh('create balanced'));
  const ports = await startBalancer(t, balancer, [main, front]);
  const [client, seen] = [ownAddress(), []];
  for (const _ of [main, front]) {
    const to = ['-F', atMain.config, '-b', client, '-o', `HostName ${balancer}`, '-p', `${ports.ssh}`, 'localhost'];
    await must(run('ssh', [...to, 'set balanced spa=off']));
    for (const [scheme, port] of [
      ['http', ports.http],
      ['https', ports.https],
    ]) {
      const to = [
        '-sSk',
        '--interface',
        client,
        '--connect-to',
        `::${balancer}:${port}`,
        '-H',
        'X-Forwarded-For: 192.0.2.1',
      ];
      seen.push(JSON.parse(await must(run('curl', [...to, `${scheme}://shop.localhost/headers`])))['x-forwarded-for']);
    }
  }
  const audited = (await atMain.json('audit')).slice(0, 2).map(({ address }) => address);
  t.same([...seen, ...audited], Array(6).fill(client));

  const answerTo = async (localAddress, text) => {
    const socket = connect({ host: '127.0.0.1', port: main.ports.http, localAddress }).on('error', () => {});
    socket.write(`${text}GET /healthz HTTP/1.0\r\n\r\n`);
    return `${await socket.toArray().catch(() => '')}`;
  };
  t.match(await answerTo('127.0.0.1', 'PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n'), /^HTTP\/1.1 400/);
  t.equal(await answerTo(balancer, ''), '');
});

t.test('the peer port refuses a client without the shared secret', async (t) => {
  for (const more of [{}, { pskCallback: () => ({ psk: Buffer.alloc(43), identity: 'berth' }) }]) {
    const socket = connectSecurely({ host: peers, port: 7401, rejectUnauthorized: false, ...more });
    await t.rejects(once(socket, 'secureConnect'), { code: /^(ERR_SSL_|ECONNRESET)/ });
  }
});

t.test('a server with conflicting settings is refused, and told what to set', async (t) => {
  const third = { ...ANY_PORTS, ...settingsOf('front', 7403) };
  for (const [changed, stderr] of [
    [{ BERTH_ROLE: 'main' }, /main server at .* is using this database.\n.*BERTH_ROLE=front/],
    [{ BERTH_ROLE: '', BERTH_PEER_ADDRESS: '' }, /is using this database/],
    [{ ...mainSettings, BERTH_DATA: scratch() }, /Cannot listen on .* 7401/],
    [{ BERTH_STORAGE: scratch() }, /same BERTH_STORAGE/],
  ])
    t.match(await berth(['serve'], { ...third, ...changed }), { status: 1, stderr });
});

t.test('the LLM rate limit counts across both servers, and 100 parallel calls cannot overspend', async (t) => {
  const account = await returning(spender, main);
  await must(account.ssh('budget set --per-minute 3'));
  const statuses = [];
  for (const server of [main, front, main, front, main]) statuses.push((await callLlm(server, spender)).status);
  t.same(statuses, [200, 200, 200, 429, 429]);
  await must(account.ssh('budget rm'));

  await checkLedger(t);
  const { balance } = await account.json('usage');
  await must(admin.ssh(`admin credit ${spender.key.fingerprint} ${(balance - 0.03).toFixed(5)} --remove --note Test`));
  const greedy = { standIn: { input: 5, output: 1e6 } };
  const answers = await Promise.all(
    Array.from({ length: 100 }, (_, index) => callLlm(index % 2 ? main : front, spender, greedy)),
  );
  t.same([...new Set(answers.map(({ status }) => status))].sort(), [200, 402]);
  await checkLedger(t);
});

t.test("after a crash, a front server settles its own calls and leaves the main server's work alone", async (t) => {
  const pushThrough = await createSite('updates');
  const streams = [await startStalledCall(main), await startStalledCall(front)];
  const slow = await atMain.repository('slow', builtBy('echo stuck here; sleep 600'));
  const pushing = slow.startPush();
  await until(() => /remote: +stuck here/.test(pushing.stderr()), pushing.stderr);
  await front.stop('SIGKILL');
  await must(pushThrough(atMain, 'without the front'));
  await front.start();
  t.equal(await front.text('updates'), 'without the front');
  t.same([await reservationCount(), (await atFront.json('releases slow'))[0].state], [1, 'deploying']);
  streams[0].destroy();
  await checkLedger(t);

  await t.test('if the main server then crashes, sites still deploy and machine commands are refused', async (t) => {
    await startStalledCall(main);
    await main.stop('SIGKILL');
    await pushing.done;
    await must(pushThrough(atFront, 'without the main'));
    t.equal(await front.text('updates'), 'without the main');
    t.equal((await callLlm(front)).status, 200);
    t.same([(await front.get('shop')).status, (await front.get('dev')).status], [503, 404]);
    for (const line of [
      'new',
      'rm dev --yes',
      'rm shop --yes',
      'stop shop',
      'start shop',
      'deploy shop',
      'deploy slow',
      'admin prune',
    ])
      t.match(
        await (line.startsWith('admin') ? admin : atFront).ssh(line),
        { status: 1, stderr: 'needs the server that has the machines' },
        line,
      );
    t.equal(await serverStates(), 'main silent, front up');

    await main.start();
    t.equal(await main.text('updates'), 'without the main');
    t.equal(await inside(atFront, 'dev').sh('cat /root/note'), 'kept');
    t.equal((await front.get('shop')).status, 200);
    await checkLedger(t);
  });
});

t.test('a server that is cut off from Postgres serves nothing private until it has caught up', async (t) => {
  const pushThrough = await createSite('notices');
  await publish('secret', 'x');
  await must(atMain.ssh('share private secret'));
  const temporary = await atMain.json('token create --scope read');
  const withTemporary = { headers: { authorization: `Bearer ${temporary.token}` } };
  t.same(await statusOf('secret', withTemporary), [200, 200]);
  // Both servers load the public site before the link is cut.
  t.same(await statusOf('notices'), [200, 200]);

  t.teardown(() => links.front.setCut(false));
  links.front.setCut(true);
  await must(atFront.ssh(`token rm ${temporary.id} --yes`));
  t.same(
    [await statusOf('secret', withTemporary), await statusOf('notices')],
    [
      [404, 503],
      [200, 200],
    ],
  );
  t.equal((await callLlm(front)).status, 503);
  const answers = await Promise.all(['secret', 'dev', 'nobody'].map((name) => front.get(name, '/', { secure: false })));
  t.equal(new Set(answers.map(({ status, text }) => status + text)).size, 1, 'private names look like unused ones');
  await must(pushThrough(atFront, 'while cut off'));
  t.equal(await main.text('notices'), 'while cut off');

  links.front.setCut(false);
  await until(async () => (await front.get('secret', '/', asOwner)).status === 200);
  t.same([await statusOf('secret', withTemporary), await front.text('notices')], [[404, 404], 'while cut off']);
});

t.test('a server that is paused during a deploy loses the deploy lock, and that deploy never goes live', async (t) => {
  const paused = await atMain.site('paused', { 'index.html': 'first' });
  await paused.commit(builtBy('echo stuck here; sleep 3; mkdir dist; echo old >dist/index.html'));
  const pushing = paused.startPush();
  await until(() => /remote: +stuck here/.test(pushing.stderr()), pushing.stderr);
  process.kill(main.pid, 'SIGSTOP');
  try {
    await paused.commit({ 'berth.json': null, 'index.html': 'new' });
    await must(atFront.git(['push', atFront.remote('paused'), 'HEAD'], { cwd: paused.folder }));
  } finally {
    process.kill(main.pid, 'SIGCONT');
    t.same(front.errors(), []);
  }
  t.match(await pushing.done, { status: 1, stderr: 'did not go live' });
  await until(async () => (await main.text('paused')) === 'new');
  t.equal(await front.text('paused'), 'new');
});

t.test('a server that stops leaves the membership list, and fsck finds no problems', async (t) => {
  await main.stop();
  t.teardown(() => main.start());
  t.same(await database.sql('select role from servers'), [{ role: 'front' }]);
  t.match(await front.get('shop'), { status: 503, text: 'needs the server that has the machines' });
  t.strictSame((await fsck(mainSettings)).found, SOUND);
  t.same(front.errors(), []);
});
