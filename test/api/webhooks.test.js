import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import fc from 'fast-check';
import { Webhook } from 'standardwebhooks';
import t from 'tap';
import { parseNetwork } from '#src/lib/net/ip-addresses.js';
import { mayConnect } from '#src/lib/net/ssrf-guard.js';
import { createTenantDispatcher } from '#src/lib/net/tenant-dispatcher.js';
import { nextRetryDelay } from '#src/services/webhooks/retry-schedule.js';
import { startAppServer } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { startLlmServer } from '../support/llm.js';
import { inside } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { property } from '../support/property.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

/** Everything that is sent in this file is sent to this. A path gets 204, unless `answers` has a function for it. */
const receiver = { requests: [], answers: {}, connections: 0 };
const listener = createServer(async (request, response) => {
  const { url: path, headers } = request;
  const body = Buffer.concat(await request.toArray()).toString();
  receiver.requests.push({ path, headers, body, event: body && JSON.parse(body) });
  (receiver.answers[path] ?? answerWith(204))(response);
}).on('connection', () => receiver.connections++);
await once(listener.listen(0, '127.0.0.1'), 'listening');
listener.unref();
t.teardown(() => listener.close().closeAllConnections());
const { port } = listener.address();

const answerWith = (status, headers) => (response) => response.writeHead(status, headers).end();
const never = () => {};
const at = (path) => receiver.requests.filter((request) => request.path === path);
const arrived = (path, count) =>
  until(
    () => at(path).length >= count && at(path),
    () => `${count} requests at ${path}, after ${at(path).map(({ body }) => body)}`,
    60,
  );

const dns = await startDns(t, { 'A hooks.test': ['127.0.0.1'] });
const settings = {
  BERTH_OUTBOUND: 'none',
  BERTH_OUTBOUND_ALLOW: '127.0.0.1',
  BERTH_DNS_SERVERS: dns.address,
  BERTH_LOG_LEVEL: 'debug',
  BERTH_LIMIT_WEBHOOKS: '5',
  BERTH_LIMIT_WEBHOOK_TIME: '2s',
  BERTH_LIMIT_WEBHOOK_QUEUE: '20',
  BERTH_LIMIT_WEBHOOK_LOG: '10',
};
const { server, admin, customer } = await startLlmServer(t, settings, startAppServer);

const add = (user, path, flags = '') => user.json(`webhook add http://127.0.0.1:${port}${path} ${flags}`);
const attempt = async (user, line) => JSON.parse((await user.ssh(`webhook ${line} --json`)).stdout);
const rowsOf = ({ id }) => server.sql('select * from webhook_deliveries where webhook_id = $1 order by position', [id]);
const typesOf = async (hook) => (await rowsOf(hook)).map(({ type }) => type);
const queueMany = ({ id }, count) =>
  server.sql(
    `insert into webhook_deliveries (webhook_id, type, data)
     select $1, 'webhook.test', json_build_object('n', n) from generate_series(1, $2) n`,
    [id, count],
  );

/** A new account, whose webhooks go when the test ends so that their retries do not run into the next. */
async function someone(t) {
  t.teardown(() => server.sql('delete from webhooks'));
  return createUser(server, 'git');
}

/** The verdict alone. Nothing is sent to these addresses. */
const verdict = (address, { outbound = true, allowed = [], own = [] } = {}) =>
  mayConnect(address, { outbound, allowed: allowed.map(parseNetwork), own });

t.test('the policy opens the internet and what the operator names, and nothing else', async (t) => {
  const opened = (addresses, policy) => addresses.split(/\s+/).filter((address) => verdict(address, policy));
  const closed = `0.0.0.0 127.0.0.1 127.9.9.9 10.0.0.1 100.64.0.1 169.254.169.254 172.16.0.1 192.168.0.1 168.63.129.16
    224.0.0.1 :: ::1 fe80::1 fec0::1 fd00:ec2::254 ff02::1 100::1 2001:db8::1 2001:0:4136:e378::1 ::8.8.8.8
    ::ffff:127.0.0.1 0:0:0:0:0:FFFF:A9FE:A9FE ::ffff:0:8.8.8.8 64:ff9b::10.0.0.1 64:ff9b:1::8.8.8.8 2002:7f00:1::
    2600::5efe:10.0.0.1 2600::200:5efe:a00:1 2600::1%eth0 localhost 127.1 0x7f000001 [::1] 8.8.8.8/32`;
  t.same(opened(closed), []);
  const open = '8.8.8.8 172.32.0.0 2606:4700::1111 2001:200::1 ::ffff:8.8.8.8 64:ff9b::8.8.8.8 2002:808:808::1';
  t.same(opened(open), open.split(' '));
  t.same(opened(open, { outbound: false }), [], 'none');
  t.same(opened(`${open} 10.1.2.3 fd00::1`, { outbound: false, allowed: ['10.1.0.0/16', 'fd00::/8'] }), [
    '10.1.2.3',
    'fd00::1',
  ]);

  const own = ['8.8.8.8', '2606:4700::1111'];
  const host = '8.8.8.8 ::ffff:808:808 2606:4700:0::1111 127.0.0.2 0.0.0.0 ::1 ::';
  t.same(opened(`${host} 64:ff9b::8.8.8.8 2002:808:808::1`, { own }), [], "the host's own");
  t.same(opened(host, { own, allowed: ['0.0.0.0/0', '::/0'] }), [], 'a range does not open them');
  t.same(opened(host, { own, allowed: own }), host.split(' ').slice(0, 3), 'naming them does');
  t.notOk(verdict('10.0.0.1', { allowed: ['::/0'] }), 'an IPv6 range opens no IPv4 address');
  t.notOk(verdict('64:ff9b::10.0.0.1', { allowed: ['10.0.0.1'] }), "a gateway's 10.0.0.1 is another one");
});

property(t, 'an IPv4 address gets the same verdict inside an IPv6 one', fc.ipV4(), (address) =>
  [`::ffff:${address}`, `64:ff9b::${address}`].every((form) => verdict(form) === verdict(address)),
);

t.test('the dispatcher checks literal and resolved addresses, and connects to the one it checked', async (t) => {
  const asked = [];
  async function lookUp(type, name) {
    asked.push(`${type} ${name}`);
    return type === 'A' ? ['127.0.0.1'] : [];
  }
  async function outcome(host, allowed) {
    const dispatcher = createTenantDispatcher({ policy: { outbound: true, allowed }, lookUp });
    t.teardown(() => dispatcher.destroy());
    return dispatcher.request({ origin: `http://${host}:${port}`, path: '/direct', method: 'GET' }).then(
      ({ statusCode }) => statusCode,
      ({ code }) => code,
    );
  }
  for (const host of ['127.0.0.1', '[::ffff:127.0.0.1]', '2130706433', 'hooks.localhost'])
    t.equal(await outcome(host, []), 'address_refused', host);
  t.equal(receiver.connections, 0);
  asked.length = 0;
  for (const host of ['127.0.0.1', 'hooks.localhost']) t.equal(await outcome(host, [parseNetwork('127.0.0.1')]), 204);
  t.same(asked, ['A hooks.localhost', 'AAAA hooks.localhost'], 'one look-up serves both the check and the connection');
});

t.test('attempts back off for more than a day, and then end', async (t) => {
  const failure = { status: 500, error: 'no' };
  const waits = [1, 2, 3, 4, 5, 6, 7, 8].map((attempts) => nextRetryDelay(attempts, failure));
  t.ok(waits.every((wait, index) => wait > (waits[index - 1] ?? 0)));
  t.ok(waits.reduce((sum, wait) => sum + wait) > 31 * 3600);
  t.equal(nextRetryDelay(9, failure), undefined);
  t.equal(nextRetryDelay(1, { ...failure, retryAfter: 1e9 }), 3600);
});

t.test('bad input is explained, and a webhook is only for its owner', async (t) => {
  const [user, other] = [await someone(t), await someone(t)];
  await must(user.ssh('create mine'));
  const url = `http://127.0.0.1:${port}/input`;
  for (const [line, stderr] of [
    ['add', /needs URL/],
    ['add ftp://localhost/', /URL must be a URL such as https:/],
    [`add ${url}${'x'.repeat(2000)}`, /at most 2000 characters/],
    [`add ${url} --events deploy,nope`, /--events takes any of these.*deploy\.live/],
    [`add ${url} --events machine --only mine`, /no 'machine' events about mine.\nTake it out/],
    ['log -n 1001', /from 1 to 1000/],
  ])
    t.match(await user.ssh(`webhook ${line}`), { status: 2, stderr }, line.slice(0, 70));
  t.match(await other.ssh(`webhook add ${url} --only mine`), { status: 1, stderr: /nothing named 'mine'/ });
  await must(user.ssh(`share add mine ${(await other.json('whoami')).handle} --role admin`));
  t.match(await attempt(other, `add ${url} --only mine`), { error: { code: 'forbidden' } });

  const hook = await add(user, '/input');
  const { id } = await attempt(user, `test ${hook.id}`);
  for (const line of [`test ${hook.id}`, `log ${hook.id}`, `retry ${id}`, `rm ${hook.id} --yes`])
    t.match(await attempt(other, line), { error: { code: 'not_found', fix: /To list them/ } }, line);
  t.same([await other.json('webhook ls'), await other.json('webhook log')], [[], []]);

  const five = await user.ssh('', { input: `webhook add ${url}\n`.repeat(5) });
  t.match(five.stderr, /You have 5 webhooks, which is the limit/);
  t.match(await user.ssh(`webhook rm ${hook.id}`), { status: 2, stderr: /--yes/ });
  await must(user.ssh(`webhook rm ${hook.id} --yes`));
  t.equal((await user.json('webhook ls')).length, 4);
  t.same(await rowsOf(hook), []);
});

t.test('the secret is shown once, and neither it nor the URL is kept in the clear', async (t) => {
  const user = await someone(t);
  const url = `http://me:hush%40word@hooks.test:${port}/hush-path?key=hush-query`;
  const secret = (await must(user.ssh(`webhook add ${url}`))).trim();
  t.match(secret, /^whsec_[A-Za-z0-9+/]{43}=$/);
  const [{ id, origin }] = await user.json('webhook ls');
  t.equal(origin, `http://hooks.test:${port}`);
  t.match(await must(user.ssh(`webhook test ${id}`)), /^Delivered msg_\w+\. The answer was 204/);
  const [{ body, headers }] = at('/hush-path?key=hush-query');
  t.match(new Webhook(secret).verify(body, headers), { type: 'webhook.test', data: { webhook: id } });
  t.match(headers, { host: `hooks.test:${port}`, authorization: `Basic ${btoa('me:hush@word')}` });

  await user.ssh(`webhook test ${url}`);
  const shown = await must(user.ssh('', { input: 'webhook ls\nwebhook log\nwebhook log --json\naudit\n' }));
  t.match(shown, new RegExp(`webhook add +ok +${id}`));
  const [stored] = await server.sql('select * from webhooks');
  const everything = `${shown} ${server.running.stderr()} ${Object.values(stored)}`;
  t.same(
    ['hush', secret.slice(6)].filter((text) => everything.includes(text)),
    [],
  );
});

t.test('deploys, failures and rollbacks are told to the webhooks that want them', async (t) => {
  const [user, bystander] = [await someone(t), await someone(t)];
  const repository = await user.site('blog', { 'index.html': 'one' });
  const all = await add(user, '/deploys');
  const failures = await add(user, '/failures', '--events deploy.failed,machine');
  const only = await add(user, '/only', '--only blog');
  const unrelated = await add(bystander, '/unrelated');

  const commit = await repository.commit({ 'index.html': 'two' }, 'Say two');
  await must(repository.push());
  t.not((await repository.deploy({ 'berth.json': '{' })).status, 0);
  await must(user.ssh('rollback blog'));
  await must(repository.deploy({ 'berth.json': null }));
  await must(repository.push('HEAD:refs/heads/draft'));
  await must(user.ssh('deploy blog --preview draft'));
  await user.site('other', { 'index.html': 'other' });

  const events = (await arrived('/deploys', 6)).map(({ body, headers }) =>
    new Webhook(all.secret).verify(body, headers),
  );
  const [{ id }] = await server.sql("select id from apps where name = 'blog'");
  t.strictSame(events[0], {
    type: 'deploy.live',
    timestamp: new Date(events[0].timestamp).toISOString(),
    data: { id, name: 'blog', previewOf: null, release: 2, commit, branch: 'main', subject: 'Say two', cause: 'code' },
  });
  t.match(
    events.slice(1),
    noExtraItems([
      { type: 'deploy.failed', data: { release: 3 } },
      { type: 'deploy.rolled_back', data: { release: 1, fromRelease: 2, commit: repository.first } },
      { type: 'deploy.live', data: { release: 4 } },
      { type: 'deploy.live', data: { name: 'draft--blog', previewOf: 'blog' } },
      { type: 'deploy.live', data: { name: 'other' } },
    ]),
  );
  t.same(await typesOf(failures), ['deploy.failed']);
  t.same(await typesOf(only), (await typesOf(all)).slice(0, 5));
  t.same(await typesOf(unrelated), []);

  const session = await server.connect();
  await session.query("begin; update apps set live_release = 1 where name = 'blog'");
  const count = async () => (await session.query('select from webhook_deliveries')).rowCount;
  const within = await count();
  await session.query('rollback');
  t.equal(within - (await count()), 2, 'an event stands or falls with its change');
  await session.end();
});

t.test("a machine's life is told, without its variables", async (t) => {
  const user = await someone(t);
  const all = await add(user, '/machines');
  await must(user.ssh('new box --env TOKEN=hush-value'));
  const only = await add(user, '/box', '--only box --events machine.removed');
  await must(user.ssh('', { input: 'stop box\nstop box\nstart box\nrun true\n' }));
  const box = inside(user, 'box');
  const bootId = () => box.sh('readlink /proc/1/ns/pid; cut -d" " -f22 /proc/1/stat').catch(() => undefined);
  for (let reboots = 1; reboots <= 4; reboots++) {
    const before = await bootId();
    await box.run('reboot');
    if (reboots < 4) await until(async () => ![before, undefined].includes(await bootId()));
  }
  await arrived('/machines', 4);
  await must(user.ssh('rm box --yes'));

  const requests = await arrived('/machines', 5);
  t.same(
    await typesOf(all),
    ['created', 'stopped', 'started', 'failed', 'removed'].map((what) => `machine.${what}`),
  );
  t.same(Object.keys(requests[0].event.data).sort(), ['cpus', 'diskMib', 'id', 'image', 'memoryMib', 'name', 'tags']);
  t.match(requests[3].event.data, { name: 'box', reason: 'kept_ending' });
  t.notMatch(requests.map(({ body }) => body).join(), /hush/);
  t.match(await arrived('/box', 1), noExtraItems([{ event: { type: 'machine.removed', data: { name: 'box' } } }]));
  t.match(await must(user.ssh('webhook ls')), new RegExp(`${only.id} .*\\(removed\\)`));
});

t.test('a budget or the balance that refuses calls is told of once', async (t) => {
  const [user, broke] = [await customer(), await customer('')];
  const [hook, credit] = [await add(user, '/budget'), await add(broke, '/credit')];
  async function refuse(who) {
    const answers = await Promise.all([1, 2, 3].map(() => who.call('chat')));
    t.same(
      answers.map(({ status }) => status),
      [402, 402, 402],
    );
  }
  t.equal((await user.call('chat')).status, 200);
  await user.settled();
  await must(user.ssh('budget set --daily 0.001'));
  await refuse(user);
  await refuse(broke);
  const since = new Date().toISOString().slice(0, 10);
  const call = { source: `token ${user.tokenId}`, key: user.key.fingerprint };
  t.hasStrict((await arrived('/budget', 1))[0].event, {
    type: 'budget.refused',
    data: { kind: 'account', id: null, period: 'daily', since, cap: '0.001', spent: '0.00105', call },
  });
  t.hasStrict((await arrived('/credit', 1))[0].event, { type: 'credit.refused', data: { balance: '0.00' } });

  // A new webhook makes the server forget what it has told, as a restart would.
  await add(user, '/late');
  await refuse(user);
  await arrived('/late', 1);
  t.same([await typesOf(hook), await typesOf(credit)], [['budget.refused'], ['credit.refused']]);
  await must(user.ssh('budget set --daily 0.0005'));
  await refuse(user);
  t.equal((await arrived('/budget', 2))[1].event.data.cap, '0.0005', 'a new cap is news');
});

t.test('only a 2xx in time counts, and a delivery can be sent again by hand', async (t) => {
  const user = await someone(t);
  const hook = await add(user, '/answers');
  async function tried(answer, line) {
    receiver.answers['/answers'] = answer;
    return attempt(user, line);
  }
  const first = await tried(answerWith(307, { location: '/elsewhere', 'retry-after': '600' }), `test ${hook.id}`);
  t.match(first, { state: 'pending', status: 307, error: /Redirects are not followed/ });
  t.same(at('/elsewhere'), []);
  t.equal(Date.parse(first.nextAttemptAt) - Date.parse(first.lastAttemptAt), 600_000);
  const again = `retry ${first.id}`;
  t.match(await tried(never, again), { state: 'pending', status: null, error: 'There was no answer in 2s.' });
  t.match(await tried((response) => response.destroy(), again), { error: /closed without an answer/ });
  t.match(await tried(answerWith(200, { big: 'x'.repeat(100_000) }), again), { error: /headers were too large/ });
  t.match(await tried(answerWith(410), again), { state: 'failed', nextAttemptAt: null });
  t.match(await user.ssh(`webhook ${again}`), { status: 1, stdout: /not delivered. The answer was 410/ });
  const endless = (response) => response.writeHead(200).write('and so on');
  t.match(await tried(endless, again), { state: 'delivered', attempts: 7, status: 200 });
  t.equal(new Set(at('/answers').map(({ headers, body }) => headers['webhook-id'] + body)).size, 1);

  const secure = await user.json(`webhook add https://hooks.test:${port}/`);
  t.match(await attempt(user, `test ${secure.id}`), { error: /no trusted TLS connection/ });
  const unknown = await user.json(`webhook add http://nowhere.test:${port}/`);
  t.match(await attempt(user, `test ${unknown.id}`), { error: /no address in DNS/ });
});

t.test('the queue and the log are bounded, and a locked account is sent nothing', async (t) => {
  const user = await someone(t);
  const hook = await add(user, '/bounded');
  await must(admin.ssh(`admin lock ${user.key.fingerprint}`));
  await server.sql("select queue_event(account_id, '{}', 'deploy.live', '{}') from webhooks where id = $1", [hook.id]);
  t.same(await rowsOf(hook), []);
  await queueMany(hook, 50);
  const rows = await until(() => rowsOf(hook).then((all) => all.length === 30 && all));
  t.match(
    rows.slice(9, 11),
    noExtraItems([{ state: 'failed', error: /20 newer ones were waiting/ }, { state: 'pending' }]),
  );
  t.same(at('/bounded'), []);

  await must(admin.ssh(`admin unlock ${user.key.fingerprint}`));
  t.same(
    (await arrived('/bounded', 20)).map(({ event }) => event.data.n),
    Array.from({ length: 20 }, (_, index) => 31 + index),
  );
  await until(async () => (await rowsOf(hook)).length === 10);
  t.match(await user.json('webhook log -n 1'), noExtraItems([{ state: 'delivered', data: { n: 50 } }]));
});

t.test('two servers on one database send each delivery once', async (t) => {
  const user = await someone(t);
  const hook = await add(user, '/shared');
  const second = await startServer(t, {
    ...settings,
    BERTH_DATABASE_URL: `postgres://berth@localhost/postgres?host=${join(server.data, 'postgres')}`,
    BERTH_SECRET: readFileSync(join(server.data, 'secret'), 'utf8').trim(),
  });
  // A server has one request at a time under way to a webhook, so two at once show that both are at work.
  const held = [];
  receiver.answers['/shared'] = (response) => {
    if (held.push(response) < 2) return;
    delete receiver.answers['/shared'];
    for (const each of held) each.end();
  };
  await queueMany(hook, 20);
  await arrived('/shared', 20);
  await until(async () => (await user.json('webhook ls'))[0].waiting === 0);
  t.equal(at('/shared').length, 20);
  t.equal(new Set(at('/shared').map(({ event }) => event.data.n)).size, 20);
  t.same(second.errors(), []);
});

t.test('deliveries outlast SIGKILL and a clean stop, under the policy of the server that makes them', async (t) => {
  const [user, slow] = [await someone(t), await someone(t)];
  const hook = await add(user, '/durable');
  const named = await user.json(`webhook add http://hooks.test:${port}/named --events credit`);
  receiver.answers['/durable'] = receiver.answers['/slow'] = never;
  const pushing = user.site('durable', { 'index.html': 'one' });
  await arrived('/durable', 1);
  t.same(server.errors(), []);
  await server.stop('SIGKILL');
  await pushing.catch(() => {});

  delete receiver.answers['/durable'];
  await server.start({ BERTH_LIMIT_WEBHOOK_TIME: '10m' });
  const slowHooks = await Promise.all([1, 2, 3, 4, 5].map(() => add(slow, '/slow')));
  for (const each of slowHooks) await queueMany(each, 1);
  await arrived('/slow', 4);
  const [before, after] = await arrived('/durable', 2);
  t.match(new Webhook(hook.secret).verify(after.body, after.headers), {
    type: 'deploy.live',
    data: { name: 'durable' },
  });
  t.same([after.headers['webhook-id'], after.body], [before.headers['webhook-id'], before.body]);
  t.throws(() => new Webhook(named.secret).verify(after.body, after.headers));
  t.equal(at('/slow').length, 4, "an account's slow receivers take up only its own share");

  const waiting = slow.start(`webhook test ${slowHooks[0].id}`);
  await until(async () => (await rowsOf(slowHooks[0])).length === 2);
  const began = Date.now();
  t.match(await server.stop(), { status: 0 });
  t.ok(Date.now() - began < 10_000, 'stopping waits for no receiver');
  await waiting.done;

  delete receiver.answers['/slow'];
  const connections = receiver.connections;
  await server.start({ BERTH_OUTBOUND_ALLOW: undefined });
  for (const { id } of [hook, named])
    t.match(await attempt(user, `test ${id}`), { state: 'pending', error: /may not connect.*BERTH_OUTBOUND_ALLOW/ });
  t.match(await attempt(user, `add http://127.0.0.1:${port}/`), { error: { code: 'address_refused' } });
  t.match(
    await rowsOf(slowHooks[1]),
    noExtraItems([{ error: /may not connect/ }]),
    'what was cut off is due again at once',
  );
  t.equal(receiver.connections, connections);
  t.same(server.errors(), []);
});
