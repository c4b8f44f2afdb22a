import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Webhook } from 'standardwebhooks';
import t from 'tap';
import { nextRetryDelay } from '#src/services/webhooks/retry-schedule.js';
import { startAppServer } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { startLlmServer } from '../support/llm.js';
import { inside } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

/** Receives every webhook in this file. It answers 204, unless `answers` has a function for the path. */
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
const neverAnswer = () => {};
const requestsTo = (path) => receiver.requests.filter((request) => request.path === path);
const untilReceived = (path, count) =>
  until(
    () => requestsTo(path).length >= count && requestsTo(path),
    () => `${count} requests at ${path}, after ${requestsTo(path).map(({ body }) => body)}`,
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

const addWebhook = (user, path, flags = '') => user.json(`webhook add http://127.0.0.1:${port}${path} ${flags}`);
/** Runs a `webhook` command and parses its output, even if it fails. */
const webhookJson = async (user, line) => JSON.parse((await user.ssh(`webhook ${line} --json`)).stdout);
const deliveriesOf = ({ id }) =>
  server.sql('select * from webhook_deliveries where webhook_id = $1 order by position', [id]);
const typesOf = async (hook) => (await deliveriesOf(hook)).map(({ type }) => type);
const queueMany = ({ id }, count) =>
  server.sql(
    `insert into webhook_deliveries (webhook_id, type, data)
     select $1, 'webhook.test', json_build_object('n', n) from generate_series(1, $2) n`,
    [id, count],
  );

/** Creates an account. All webhooks are deleted when the test ends, so that their retries cannot disturb another test. */
async function createOwner(t) {
  t.teardown(() => server.sql('delete from webhooks'));
  return createUser(server, 'git');
}

t.test('retries back off for more than a day, and then stop', async (t) => {
  const failure = { status: 500, error: 'no' };
  const waits = [1, 2, 3, 4, 5, 6, 7, 8].map((attempts) => nextRetryDelay(attempts, failure));
  t.ok(waits.every((wait, index) => wait > (waits[index - 1] ?? 0)));
  t.ok(waits.reduce((sum, wait) => sum + wait) > 31 * 3600);
  t.equal(nextRetryDelay(9, failure), undefined);
  t.equal(nextRetryDelay(1, { ...failure, retryAfter: 1e9 }), 3600);
});

t.test('bad input is explained, and only its owner can see or use a webhook', async (t) => {
  const [user, other] = [await createOwner(t), await createOwner(t)];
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
  t.match(await webhookJson(other, `add ${url} --only mine`), { error: { code: 'forbidden' } });

  const hook = await addWebhook(user, '/input');
  const { id } = await webhookJson(user, `test ${hook.id}`);
  for (const line of [`test ${hook.id}`, `log ${hook.id}`, `retry ${id}`, `rm ${hook.id} --yes`])
    t.match(await webhookJson(other, line), { error: { code: 'not_found', fix: /To list them/ } }, line);
  t.same([await other.json('webhook ls'), await other.json('webhook log')], [[], []]);

  const five = await user.ssh('', { input: `webhook add ${url}\n`.repeat(5) });
  t.match(five.stderr, /You have 5 webhooks, which is the limit/);
  t.match(await user.ssh(`webhook rm ${hook.id}`), { status: 2, stderr: /--yes/ });
  await must(user.ssh(`webhook rm ${hook.id} --yes`));
  t.equal((await user.json('webhook ls')).length, 4);
  t.same(await deliveriesOf(hook), []);
});

t.test('the secret is shown once, and neither it nor the URL is stored or logged in plain text', async (t) => {
  const user = await createOwner(t);
  const url = `http://me:hush%40word@hooks.test:${port}/hush-path?key=hush-query`;
  const secret = (await must(user.ssh(`webhook add ${url}`))).trim();
  t.match(secret, /^whsec_[A-Za-z0-9+/]{43}=$/);
  const [{ id, origin }] = await user.json('webhook ls');
  t.equal(origin, `http://hooks.test:${port}`);
  t.match(await must(user.ssh(`webhook test ${id}`)), /^Delivered msg_\w+\. The answer was 204/);
  const [{ body, headers }] = requestsTo('/hush-path?key=hush-query');
  t.match(new Webhook(secret).verify(body, headers), { type: 'webhook.test', data: { webhook: id } });
  t.match(headers, { host: `hooks.test:${port}`, authorization: `Basic ${btoa('me:hush@word')}` });

  await user.ssh(`webhook test ${url}`);
  const shown = await must(user.ssh('', { input: 'webhook ls\nwebhook log\nwebhook log --json\naudit\n' }));
  t.match(shown, new RegExp(`webhook add +ok +${id}`));
  const [stored] = await server.sql('select * from webhooks where id = $1', [id]);
  const everything = `${shown} ${server.running.stderr()} ${Object.values(stored)}`;
  t.same(
    ['hush', secret.slice(6)].filter((text) => everything.includes(text)),
    [],
  );
});

t.test('deploys, failures and rollbacks are sent to the webhooks that subscribe to them', async (t) => {
  const [user, bystander] = [await createOwner(t), await createOwner(t)];
  const repository = await user.site('blog', { 'index.html': 'one' });
  const all = await addWebhook(user, '/deploys');
  const failures = await addWebhook(user, '/failures', '--events deploy.failed,machine');
  const only = await addWebhook(user, '/only', '--only blog');
  const unrelated = await addWebhook(bystander, '/unrelated');

  const commit = await repository.commit({ 'index.html': 'two' }, 'Say two');
  await must(repository.push());
  t.not((await repository.deploy({ 'berth.json': '{' })).status, 0);
  await must(user.ssh('rollback blog'));
  await must(repository.deploy({ 'berth.json': null }));
  await must(repository.push('HEAD:refs/heads/draft'));
  await must(user.ssh('deploy blog --preview draft'));
  await user.site('other', { 'index.html': 'other' });

  const events = (await untilReceived('/deploys', 6)).map(({ body, headers }) =>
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
  t.equal(within - (await count()), 2, 'an event is rolled back with the change that caused it');
  await session.end();
});

t.test("a machine's lifecycle events are sent, without its environment variables", async (t) => {
  const user = await createOwner(t);
  const all = await addWebhook(user, '/machines');
  await must(user.ssh('new box --env TOKEN=hush-value'));
  const only = await addWebhook(user, '/box', '--only box --events machine.removed');
  await must(user.ssh('', { input: 'stop box\nstop box\nstart box\nrun true\n' }));
  const box = inside(user, 'box');
  const bootId = () => box.sh('readlink /proc/1/ns/pid; cut -d" " -f22 /proc/1/stat').catch(() => undefined);
  for (let reboots = 1; reboots <= 4; reboots++) {
    const before = await bootId();
    await box.run('reboot');
    if (reboots < 4) await until(async () => ![before, undefined].includes(await bootId()));
  }
  await untilReceived('/machines', 4);
  await must(user.ssh('rm box --yes'));

  const requests = await untilReceived('/machines', 5);
  t.same(
    await typesOf(all),
    ['created', 'stopped', 'started', 'failed', 'removed'].map((what) => `machine.${what}`),
  );
  t.same(Object.keys(requests[0].event.data).sort(), ['cpus', 'diskMib', 'id', 'image', 'memoryMib', 'name', 'tags']);
  t.match(requests[3].event.data, { name: 'box', reason: 'kept_ending' });
  t.notMatch(requests.map(({ body }) => body).join(), /hush/);
  t.match(
    await untilReceived('/box', 1),
    noExtraItems([{ event: { type: 'machine.removed', data: { name: 'box' } } }]),
  );
  t.match(await must(user.ssh('webhook ls')), new RegExp(`${only.id} .*\\(removed\\)`));
});

t.test('a budget or balance that refuses calls sends one event', async (t) => {
  t.teardown(() => server.sql('delete from webhooks'));
  const [user, unfunded] = [await customer(), await customer('')];
  const [hook, credit] = [await addWebhook(user, '/budget'), await addWebhook(unfunded, '/credit')];
  async function expectRefusals(who) {
    const answers = await Promise.all([1, 2, 3].map(() => who.call('chat')));
    t.same(
      answers.map(({ status }) => status),
      [402, 402, 402],
    );
  }
  t.equal((await user.call('chat')).status, 200);
  await user.settled();
  await must(user.ssh('budget set --daily 0.001'));
  await expectRefusals(user);
  await expectRefusals(unfunded);
  const since = new Date().toISOString().slice(0, 10);
  const call = { source: `token ${user.tokenId}`, key: user.key.fingerprint };
  t.hasStrict((await untilReceived('/budget', 1))[0].event, {
    type: 'budget.refused',
    data: { kind: 'account', id: null, period: 'daily', since, cap: '0.001', spent: '0.00105', call },
  });
  t.hasStrict((await untilReceived('/credit', 1))[0].event, { type: 'credit.refused', data: { balance: '0.00' } });

  // Adding a webhook clears the server's cache of sent events, as a restart would.
  await addWebhook(user, '/late');
  await expectRefusals(user);
  await untilReceived('/late', 1);
  t.same([await typesOf(hook), await typesOf(credit)], [['budget.refused'], ['credit.refused']]);
  await must(user.ssh('budget set --daily 0.0005'));
  await expectRefusals(user);
  t.equal((await untilReceived('/budget', 2))[1].event.data.cap, '0.0005', 'a new cap sends a new event');
});

t.test('only a 2xx within the time limit counts as delivered, and a delivery can be retried by hand', async (t) => {
  const user = await createOwner(t);
  const hook = await addWebhook(user, '/answers');
  async function attemptWith(answer, line) {
    receiver.answers['/answers'] = answer;
    return webhookJson(user, line);
  }
  const first = await attemptWith(answerWith(307, { location: '/elsewhere', 'retry-after': '600' }), `test ${hook.id}`);
  t.match(first, { state: 'pending', status: 307, error: /Redirects are not followed/ });
  t.same(requestsTo('/elsewhere'), []);
  t.equal(Date.parse(first.nextAttemptAt) - Date.parse(first.lastAttemptAt), 600_000);
  const again = `retry ${first.id}`;
  t.match(await attemptWith(neverAnswer, again), {
    state: 'pending',
    status: null,
    error: 'There was no answer in 2s.',
  });
  t.match(await attemptWith((response) => response.destroy(), again), { error: /closed without an answer/ });
  t.match(await attemptWith(answerWith(200, { big: 'x'.repeat(100_000) }), again), { error: /headers were too large/ });
  t.hasStrict(await attemptWith(answerWith(410), again), { state: 'failed', nextAttemptAt: null });
  t.match(await user.ssh(`webhook ${again}`), { status: 1, stdout: /not delivered. The answer was 410/ });
  const endless = (response) => response.writeHead(200).write('and so on');
  t.match(await attemptWith(endless, again), { state: 'delivered', attempts: 7, status: 200 });
  t.equal(new Set(requestsTo('/answers').map(({ headers, body }) => headers['webhook-id'] + body)).size, 1);

  const secure = await user.json(`webhook add https://hooks.test:${port}/`);
  t.match(await webhookJson(user, `test ${secure.id}`), { error: /no trusted TLS connection/ });
  const unknown = await user.json(`webhook add http://nowhere.test:${port}/`);
  t.match(await webhookJson(user, `test ${unknown.id}`), { error: /no address in DNS/ });
});

t.test('the queue and the log are bounded, and a locked account is sent nothing', async (t) => {
  const user = await createOwner(t);
  const hook = await addWebhook(user, '/bounded');
  await must(admin.ssh(`admin lock ${user.key.fingerprint}`));
  await server.sql("select queue_event(account_id, '{}', 'deploy.live', '{}') from webhooks where id = $1", [hook.id]);
  t.same(await deliveriesOf(hook), []);
  await queueMany(hook, 50);
  const rows = await until(() => deliveriesOf(hook).then((all) => all.length === 30 && all));
  t.match(
    rows.slice(9, 11),
    noExtraItems([{ state: 'failed', error: /20 newer ones were waiting/ }, { state: 'pending' }]),
  );
  t.same(requestsTo('/bounded'), []);

  await must(admin.ssh(`admin unlock ${user.key.fingerprint}`));
  t.same(
    (await untilReceived('/bounded', 20)).map(({ event }) => event.data.n),
    Array.from({ length: 20 }, (_, index) => 31 + index),
  );
  await until(async () => (await deliveriesOf(hook)).length === 10);
  t.match(await user.json('webhook log -n 1'), noExtraItems([{ state: 'delivered', data: { n: 50 } }]));
});

t.test('two servers on one database send each delivery once', async (t) => {
  const user = await createOwner(t);
  const hook = await addWebhook(user, '/shared');
  const second = await startServer(t, {
    ...settings,
    BERTH_DATABASE_URL: `postgres://berth@localhost/postgres?host=${join(server.data, 'postgres')}`,
    BERTH_SECRET: readFileSync(join(server.data, 'secret'), 'utf8').trim(),
  });
  // Each server sends to a webhook one request at a time, so two concurrent requests show that both are sending.
  const held = [];
  receiver.answers['/shared'] = (response) => {
    if (held.push(response) < 2) return;
    delete receiver.answers['/shared'];
    for (const each of held) each.end();
  };
  await queueMany(hook, 20);
  await untilReceived('/shared', 20);
  await until(async () => (await user.json('webhook ls'))[0].waiting === 0);
  t.equal(requestsTo('/shared').length, 20);
  t.equal(new Set(requestsTo('/shared').map(({ event }) => event.data.n)).size, 20);
  t.same(second.errors(), []);
});

t.test('deliveries survive SIGKILL and a clean stop, and follow the current outbound policy', async (t) => {
  const [user, slow] = [await createOwner(t), await createOwner(t)];
  const hook = await addWebhook(user, '/durable');
  const named = await user.json(`webhook add http://hooks.test:${port}/named --events credit`);
  receiver.answers['/durable'] = receiver.answers['/slow'] = neverAnswer;
  const pushing = user.site('durable', { 'index.html': 'one' });
  await untilReceived('/durable', 1);
  t.same(server.errors(), []);
  await server.stop('SIGKILL');
  await pushing.catch(() => {});

  delete receiver.answers['/durable'];
  await server.start({ BERTH_LIMIT_WEBHOOK_TIME: '10m' });
  const slowHooks = await Promise.all([1, 2, 3, 4, 5].map(() => addWebhook(slow, '/slow')));
  for (const each of slowHooks) await queueMany(each, 1);
  await untilReceived('/slow', 4);
  const [before, after] = await untilReceived('/durable', 2);
  t.match(new Webhook(hook.secret).verify(after.body, after.headers), {
    type: 'deploy.live',
    data: { name: 'durable' },
  });
  t.same([after.headers['webhook-id'], after.body], [before.headers['webhook-id'], before.body]);
  t.throws(() => new Webhook(named.secret).verify(after.body, after.headers));
  t.equal(requestsTo('/slow').length, 4, "an account's slow receivers use only its share of the concurrent deliveries");

  const waiting = slow.start(`webhook test ${slowHooks[0].id}`);
  await until(async () => (await deliveriesOf(slowHooks[0])).length === 2);
  const began = Date.now();
  t.match(await server.stop(), { status: 0 });
  t.ok(Date.now() - began < 10_000, 'stopping waits for no receiver');
  await waiting.done;

  delete receiver.answers['/slow'];
  const connections = receiver.connections;
  await server.start({ BERTH_OUTBOUND_ALLOW: undefined });
  for (const { id } of [hook, named])
    t.match(await webhookJson(user, `test ${id}`), {
      state: 'pending',
      error: /may not connect.*BERTH_OUTBOUND_ALLOW/,
    });
  t.match(await webhookJson(user, `add http://127.0.0.1:${port}/`), { error: { code: 'address_refused' } });
  t.match(
    await deliveriesOf(slowHooks[1]),
    noExtraItems([{ error: /may not connect/ }]),
    'an interrupted delivery is retried immediately',
  );
  t.equal(receiver.connections, connections);
  t.same(server.errors(), []);

  // The other tests need the original settings.
  await server.sql('delete from webhooks');
  await server.stop();
  await server.start();
});
