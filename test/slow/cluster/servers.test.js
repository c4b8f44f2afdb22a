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

// It all starts as one host with its own Postgres, and moves up as docs/scaling.md says.
const { server: single, vendor, admin: operator, customer } = await startLlmServer(t, {}, startAppServer);
const owner = await customer('1');
const blog = await owner.site('blog', { 'index.html': 'first' });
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
const first = settingsOf('main', 7401);
await must(berth(['restore', backup], first));
const main = await startAppServer(t, first);
const front = await startServer(t, { ...settingsOf('front', 7402), BERTH_WORKERS: '1' });

const [atMain, atFront, admin] = [
  await returning(owner, main),
  await returning(owner, front),
  await returning(operator, front),
];
const { token } = await atMain.json('token create --scope read,deploy,machines');
await apiOf(main, token).must('PUT /sites/late', { files: { 'index.html': 'early' } });
const asOwner = { headers: { authorization: `Bearer ${token}` } };
const both = (ask) => Promise.all([main, front].map(ask));
const statusOf = (name, options) => both(async (server) => (await server.get(name, '/', options)).status);
const states = async () => (await admin.json('admin nodes')).map(({ role, state }) => `${role} ${state}`).join(', ');

async function pushThrough(user, text) {
  await blog.commit({ 'index.html': text });
  return user.git(['push', user.remote('blog'), 'HEAD'], { cwd: blog.folder });
}

function call(server, more) {
  const headers = { authorization: `Bearer ${owner.token}` };
  const body = JSON.stringify({ ...BODIES.messages, ...more });
  return server.get('', '/llm/v1/messages', { method: 'POST', secure: false, headers, body });
}

async function stall(server) {
  const headers = { authorization: `Bearer ${owner.token}` };
  const request = server.open('', '/llm/v1/messages', { method: 'POST', headers }).on('error', () => {});
  request.end(JSON.stringify({ ...BODIES.messages, stream: true, standIn: { ending: 'stall' } }));
  const [response] = await once(request, 'response');
  await once(
    response.on('error', () => {}),
    'data',
  );
  return response;
}

const holds = async () => (await database.sql('select from holds')).length;
async function checkLedger(t) {
  await until(async () => (await holds()) === 0);
  const text = `select balance from balances where balance < 0
    or balance <> (select coalesce(sum(amount), 0) from ledger where ledger.account_id = balances.account_id)`;
  t.same(await database.sql(text), [], 'the ledger balances');
}

t.test("moving up keeps the host key, histories, balances and machines' files", async (t) => {
  t.same(await both((server) => server.text('blog')), ['first', 'first']);
  t.strictSame({ usage: await atFront.json('usage'), commits: await history(atFront, 'blog') }, before);
  t.equal(await inside(atFront, 'dev').sh('cat /root/note'), 'kept');
  t.equal(await states(), 'main up, front up');
  t.match(await must(admin.ssh('admin nodes')), `${peers}:7402  front  up`);
});

t.test('when a push, a rollback or a revocation returns, every server has it', async (t) => {
  for (const [text, user] of [
    ['second', atFront],
    ['third', atMain],
  ]) {
    await must(pushThrough(user, text));
    t.same(await both((server) => server.text('blog')), [text, text]);
  }
  await must(atFront.ssh('rollback blog'));
  t.same(await both((server) => server.text('blog')), ['second', 'second']);

  await must(atMain.ssh('share private blog'));
  const brief = await atMain.json('token create --scope read');
  const briefly = { headers: { authorization: `Bearer ${brief.token}` } };
  t.same(
    [await statusOf('blog'), await statusOf('blog', briefly)],
    [
      [404, 404],
      [200, 200],
    ],
  );
  await must(atMain.ssh(`token rm ${brief.id} --yes`));
  t.same(await statusOf('blog', briefly), [404, 404]);
  await must(atMain.ssh('share public blog'));
});

t.test('a change waits for a server that is slow to read it', async (t) => {
  t.teardown(() => links.front.setCut(false));
  links.front.setCut(true);
  const published = apiOf(main, token).must('PUT /sites/late', { files: { 'index.html': 'late' } });
  const [onReturn] = await Promise.all([
    published.then(() => front.text('late')),
    until(async () => (await main.text('late')) === 'late').then(() =>
      sleep(500).then(() => links.front.setCut(false)),
    ),
  ]);
  t.equal(onReturn, 'late');
});

t.test('apps, machines and the API are reached through a front, and rate limits count across both', async (t) => {
  await atFront.site('shop', webApp('one'));
  t.equal(await front.text('shop'), await main.text('shop'));
  await inside(atFront, 'dev').serve('python3 -m http.server -d /root 8080');
  t.equal((await front.get('dev', '/note')).status, 404);
  t.equal((await front.get('dev', '/note', asOwner)).text, 'kept\n');

  const left = [];
  for (const server of [main, front]) {
    const { headers } = await server.get('', '/api/v1/sites', asOwner);
    left.push(Number(headers['ratelimit-remaining']));
  }
  t.equal(left[1], left[0] - 1);
});

t.test('behind a balancer, a client has its own address, and only the balancer can name one', async (t) => {
  const ports = await startBalancer(t, balancer, [main, front]);
  const [client, seen] = [ownAddress(), []];
  for (const _ of [main, front]) {
    const to = ['-F', atMain.config, '-b', client, '-o', `HostName ${balancer}`, '-p', `${ports.ssh}`, 'localhost'];
    await must(run('ssh', [...to, 'set blog spa=off']));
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

t.test("the servers' own port takes nobody who lacks their secret", async (t) => {
  for (const more of [{}, { pskCallback: () => ({ psk: Buffer.alloc(43), identity: 'berth' }) }]) {
    const socket = connectSecurely({ host: peers, port: 7401, rejectUnauthorized: false, ...more });
    await t.rejects(once(socket, 'secureConnect'), { code: /^(ERR_SSL_|ECONNRESET)/ });
  }
});

t.test('a server that does not fit in is refused, and told what to set', async (t) => {
  const third = { ...ANY_PORTS, ...settingsOf('front', 7403) };
  for (const [changed, stderr] of [
    [{ BERTH_ROLE: 'main' }, /main server at .* is using this database.\n.*BERTH_ROLE=front/],
    [{ BERTH_ROLE: '', BERTH_PEER_ADDRESS: '' }, /is using this database/],
    [{ ...first, BERTH_DATA: scratch() }, /Cannot listen on .* 7401/],
    [{ BERTH_STORAGE: scratch() }, /same BERTH_STORAGE/],
  ])
    t.match(await berth(['serve'], { ...third, ...changed }), { status: 1, stderr });
});

t.test('100 calls through both spend no more than there is, and calls a minute count across both', async (t) => {
  await must(atMain.ssh('budget set --per-minute 3'));
  const statuses = [];
  for (const server of [main, front, main, front, main]) statuses.push((await call(server)).status);
  t.same(statuses, [200, 200, 200, 429, 429]);
  await must(atMain.ssh('budget rm'));

  await checkLedger(t);
  const { balance } = await atMain.json('usage');
  await must(admin.ssh(`admin credit ${owner.key.fingerprint} ${(balance - 0.03).toFixed(5)} --remove --note Test`));
  const greedy = { standIn: { input: 5, output: 1e6 } };
  const answers = await Promise.all(Array.from({ length: 100 }, (_, at) => call(at % 2 ? main : front, greedy)));
  t.same([...new Set(answers.map(({ status }) => status))].sort(), [200, 402]);
  await checkLedger(t);
  await must(admin.ssh(`admin credit ${owner.key.fingerprint} 1`));
});

t.test(
  "a front that is killed, and starts again, settles its own calls and leaves the others' and their builds",
  async (t) => {
    const streams = [await stall(main), await stall(front)];
    const slow = await atMain.repository('slow', builtBy('echo stuck here; sleep 600'));
    const pushing = slow.startPush();
    await until(() => /remote: +stuck here/.test(pushing.stderr()), pushing.stderr);
    await front.stop('SIGKILL');
    await must(pushThrough(atMain, 'without the front'));
    await front.start();
    t.equal(await front.text('blog'), 'without the front');
    t.same([await holds(), (await atFront.json('releases slow'))[0].state], [1, 'deploying']);
    streams[0].destroy();
    await checkLedger(t);

    await t.test(
      'and with the main server killed in that deploy, sites deploy and what needs a machine is refused',
      async (t) => {
        await stall(main);
        await main.stop('SIGKILL');
        await pushing.done;
        await must(pushThrough(atFront, 'without the main'));
        t.equal(await front.text('blog'), 'without the main');
        t.equal((await call(front)).status, 200);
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
        t.equal(await states(), 'main silent, front up');

        await main.start();
        t.equal(await main.text('blog'), 'without the main');
        t.equal(await inside(atFront, 'dev').sh('cat /root/note'), 'kept');
        t.equal((await front.get('shop')).status, 200);
        await checkLedger(t);
      },
    );
  },
);

t.test('a server that is cut off from Postgres serves nothing private until it has caught up', async (t) => {
  await must(atMain.ssh('share private late'));
  const brief = await atMain.json('token create --scope read');
  const briefly = { headers: { authorization: `Bearer ${brief.token}` } };
  t.same(await statusOf('late', briefly), [200, 200]);

  t.teardown(() => links.front.setCut(false));
  links.front.setCut(true);
  await must(atFront.ssh(`token rm ${brief.id} --yes`));
  t.same(
    [await statusOf('late', briefly), await statusOf('blog')],
    [
      [404, 503],
      [200, 200],
    ],
  );
  t.equal((await call(front)).status, 503);
  const answers = await Promise.all(['late', 'dev', 'nobody'].map((name) => front.get(name, '/', { secure: false })));
  t.equal(new Set(answers.map(({ status, text }) => status + text)).size, 1, 'private names look like unused ones');
  await must(pushThrough(atFront, 'while cut off'));
  t.equal(await main.text('blog'), 'while cut off');

  links.front.setCut(false);
  await until(async () => (await front.get('late', '/', asOwner)).status === 200);
  t.same([await statusOf('late', briefly), await front.text('blog')], [[404, 404], 'while cut off']);
});

t.test('a server that is paused in a deploy loses its turn, and that deploy never goes live', async (t) => {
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

t.test('a server that stops leaves the list, and all that was stored is sound', async (t) => {
  await main.stop();
  t.same(await database.sql('select role from servers'), [{ role: 'front' }]);
  t.match(await front.get('shop'), { status: 503, text: 'needs the server that has the machines' });
  t.strictSame((await fsck(first)).found, SOUND);
  t.same(front.errors(), []);
  await front.stop();
});
