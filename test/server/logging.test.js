import { readFileSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import t from 'tap';
import { apiAs, apiOf, page } from '../support/api.js';
import { createVisitor } from '../support/gate.js';
import { startLlmServer } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, ROOT, scratch, until } from '../support/run.js';
import { berth } from '../support/server.js';
import { createUser } from '../support/user.js';
import { VENDOR_KEY } from '../support/vendor.js';
import { scrape } from './scrape.js';

const UUID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/;
const adminKeys = join(scratch(), 'admins');
writeFileSync(adminKeys, '');
const { server, admin, customer } = await startLlmServer(t, { BERTH_LOG_LEVEL: 'debug', BERTH_ADMIN_KEYS: adminKeys });
const alice = await createUser(server, 'alice');
const blog = await alice.site('blog', { 'index.html': 'Hello' });
const api = await apiAs(server, alice);
const { token } = await admin.json('token create --scope metrics');
const BARE = `https://localhost:${server.ports.https}`;
const ALICE = { account: 'alice', key: alice.key.fingerprint, address: '127.0.0.1' };

const metrics = () => scrape(server, token);
const metricsWith = (bearer) =>
  server.get('', '/metrics', { headers: bearer && { authorization: `Bearer ${bearer}` } });
const log = () =>
  server.running
    .stderr()
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));
const logged = (fields) =>
  until(
    () => log().findLast((line) => Object.entries(fields).every(([name, value]) => line[name] === value)),
    JSON.stringify(fields),
  );

function callTool(name, input) {
  const headers = {
    authorization: `Bearer ${api.token}`,
    'content-type': 'application/json',
    accept: 'application/json, text/event-stream',
  };
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'tools/call', params: { name, arguments: input } });
  return server.get('', '/mcp', { method: 'POST', headers, body });
}

t.test('a push, a command and an API call each get one line, which says who, what and how it went', async (t) => {
  const push = await logged({ command: 'git push' });
  t.match(push, { level: 'info', msg: 'command', door: 'ssh', ...ALICE, outcome: 'ok', ms: Number, requestId: UUID });
  t.match(await logged({ msg: 'deploy' }), { requestId: push.requestId, name: 'blog', release: 1, outcome: 'ok' });

  await alice.ssh('', { input: 'releases blog\nreleases nothing\nnonsense\n' });
  t.match(await logged({ outcome: 'usage' }), { key: ALICE.key, command: undefined });
  const lines = log().filter(({ command }) => command === 'releases');
  t.match(
    lines,
    noExtraItems([
      { ...ALICE, outcome: 'ok' },
      { ...ALICE, outcome: 'not_found' },
    ]),
  );
  t.equal(new Set(lines.map(({ requestId }) => requestId)).size, 2);
  t.equal(lines.length, 2);

  const { requestId } = (await api('GET /sites/nothing')).body.error;
  const call = { method: 'GET', route: '/api/v1/sites/:name', status: 404, outcome: 'not_found', tokenId: String };
  t.match(await logged({ requestId, msg: 'api call' }), { level: 'info', ...ALICE, ...call });
  t.match(await logged({ requestId, msg: 'command' }), { door: 'api', command: 'show' });
});

t.test('an unexpected failure names the id that the log has its cause under', async (t) => {
  await server.sql('alter table releases rename to elsewhere');
  await blog.commit({ 'index.html': 'Again' });
  const [command, push, call] = [await alice.ssh('releases blog'), await blog.push(), await api('GET /sites/blog')];
  await server.sql('alter table elsewhere rename to releases');

  t.match(call.body.error.fix, call.body.error.requestId);
  for (const shown of [command.stderr, push.stderr, call.text]) {
    const [requestId] = UUID.exec(shown);
    t.notMatch(shown, 'relation');
    t.match(await logged({ requestId, level: 'error' }), { err: { stack: /relation "releases" does not exist/ } });
    t.match(await logged({ requestId, msg: 'command' }), { ...ALICE, outcome: /internal|failed/ });
  }
});

t.test('a change through any door is in the audit trail, with its key and address', async (t) => {
  await api.must('PUT /sites/by-api', page('x'));
  await callTool('publish', { name: 'by-mcp', ...page('x') });
  const browser = await createVisitor(server).signIn(alice);
  const post = (path, form) => browser.go(BARE + path, { form, stay: true, headers: { origin: BARE } });
  await post('/', { _command: 'rename', name: 'by-api', to: 'by-form' });
  await post('/logout', {});
  await must(berth(['recover', 'alice'], server.env));

  const trail = await alice.json('audit');
  const entry = (action, target = '') =>
    trail.findLast((each) => each.action === action && each.target.includes(target));
  const hers = { fingerprint: ALICE.key, address: '127.0.0.1', outcome: 'ok' };
  const changes = [['push', 'blog'], ['token create'], ['publish', 'by-api'], ['publish', 'by-mcp'], ['rename']];
  for (const change of [...changes, ['sign-in'], ['sign-out']]) t.match(entry(...change), hers, change.join(' '));
  t.match(entry('recover'), { handle: '(host)' });
  t.match(await logged({ door: 'mcp' }), { ...ALICE, command: 'publish' });
  t.match(await logged({ door: 'dashboard' }), { ...ALICE, command: 'rename' });
});

t.test('no secret reaches the log, even at the debug level', async (t) => {
  const secret = (name) => `hush-${name}-0123456789`;
  const script = [
    `env set blog KEY=${secret('variable')}`,
    `env set blog ${secret('no-equals')}`,
    `share password blog ${secret('argument')}`,
    secret('command'),
    `token rm ${api.token} --yes`,
  ];
  await alice.ssh('', { input: `${script.join('\n')}\n` });
  await must(alice.ssh('share password blog', { input: `${secret('password')}\n` }));
  await must(alice.ssh('env import blog', { input: `KEY=${secret('imported')}\n` }));
  await api.must('POST /exec', `env set blog KEY=${secret('exec')}`);
  await api(`GET /sites/${secret('path')}?key=${secret('query')}`);
  await api(`GET /${secret('no-route')}`);
  await apiOf(server, secret('bearer'))('GET /sites');
  await callTool('publish', { name: 'by-mcp', ...page(secret('content')) });
  await alice.git(['ls-remote', alice.remote(secret('remote'))]);

  const { url: link } = await alice.json('share link blog');
  const { url: login } = await alice.json('login');
  for (const url of [link, login]) await createVisitor(server).go(url, { stay: true });
  const { code } = await admin.json('admin invite');
  const guest = await createUser(server, 'guest');
  await guest.join(secret('code'));
  await must(guest.join(`${code} guest`));
  const { deviceCode } = await apiOf(server).must('POST /device', {});
  await apiOf(server).must('POST /device/token', { deviceCode });
  const payer = await customer();
  t.equal((await payer.call('chat', { messages: [{ role: 'user', content: secret('prompt') }] })).status, 200);
  const refused = await payer.call('chat', { model: secret('model') });
  await logged({ msg: 'llm call', outcome: 'refused', requestId: refused.headers['x-request-id'] });

  const inLinks = [link, login].map((url) => url.slice(-30));
  const secrets = ['hush-', api.token, token, payer.token, code, deviceCode, server.adminCode, VENDOR_KEY, ...inLinks];
  t.same(
    secrets.filter((each) => server.running.stderr().includes(each)),
    [],
  );
});

t.test("metrics take an administrator's token, for as long as they are one", async (t) => {
  t.match(await metricsWith(), { status: 401, text: 'token create --scope metrics' });
  t.equal((await metricsWith(api.token)).status, 403);
  t.equal((await metricsWith((await admin.json('token create --scope read')).token)).status, 403);
  t.match(await alice.ssh('token create --scope metrics'), { status: 1, stderr: 'Only an administrator' });
  t.equal((await apiOf(server, token)('POST /exec', 'token create --scope metrics')).status, 403);
  t.equal((await apiOf(server, token)('GET /sites')).status, 403);
  t.equal((await apiOf(server)('POST /device', { scopes: ['metrics'] })).status, 400);

  writeFileSync(adminKeys, alice.key.public);
  await logged({ msg: 'read the administrator keys', keys: 1 });
  const { token: hers } = await alice.json('token create --scope metrics');
  t.match(await metricsWith(hers), { status: 200, headers: { 'content-type': /^text\/plain.*version=0.0.4/ } });
  writeFileSync(adminKeys, '');
  await until(async () => (await metricsWith(hers)).status !== 200);
  t.match(await metricsWith(hers), { status: 403, text: 'no longer an administrator' });
});

t.test('metrics count what happens, and name no tenant', async (t) => {
  await api.must('PUT /sites/counted', page('x'));
  await must(alice.ssh('share public counted'));
  const payer = await customer();
  const before = await metrics();
  for (let round = 0; round < 3; round++) await server.get('counted', '/', { headers: { connection: 'keep-alive' } });
  await server.get('counted', '/nothing', { secure: false });
  const client = http2.connect(`https://127.0.0.1:${server.ports.https}`, { ca: server.ca, servername: 'localhost' });
  await client.request({ ':authority': 'counted.localhost', ':path': '/nothing' }).end().toArray();
  client.destroy();
  const grown = async () => {
    const now = await metrics();
    return (name) => now[name] - before[name];
  };
  const served = await grown();
  t.equal(served('berth_http_responses_total{class="2xx"}'), 4, 'three pages, and the scrape before them');
  t.equal(served('berth_http_responses_total{class="4xx"}'), 2);

  await must(blog.deploy({ 'index.html': 'Once more' }));
  t.equal((await blog.deploy({ 'berth.json': '{' })).status, 1);
  await payer.call('chat');
  const stalled = await payer.stall('chat');
  const after = await grown();
  for (const outcome of ['live', 'failed']) {
    t.equal(after(`berth_deploys_total{outcome="${outcome}"}`), 1);
    t.equal(after(`berth_deploy_duration_seconds_count{outcome="${outcome}"}`), 1);
  }
  t.equal(after('berth_llm_calls_total{outcome="ok"}'), 1);
  t.equal(after('berth_llm_holds'), 1);
  t.equal((await admin.json('admin status')).queues.llmHolds, 1);
  stalled.destroy();

  t.ok(before.process_resident_memory_bytes > 0 && 'nodejs_eventloop_lag_p99_seconds' in before);
  t.ok(before['berth_disk_free_bytes{folder="data"}'] > 0);
  const { text } = await metricsWith(token);
  t.notMatch(text, /alice|blog|counted|SHA256|127\.0/);
  const manual = readFileSync(join(ROOT, 'docs/monitoring.md'), 'utf8');
  t.same(
    text.match(/(?<=^# TYPE )berth_\w+/gm).filter((name) => !manual.includes(`\`${name}\``)),
    [],
    'the manual has each',
  );
});

t.test('admin status shows queues, connections, disk and certificates', async (t) => {
  const shown = await must(admin.ssh('admin status'));
  t.match(shown, /^Disk +[\d.]+ \w+ free.*reserve of 500 MB$/m);
  t.match(shown, /^Connections +HTTP \d+ of [\d,]+, SSH [1-9] of/m);
  for (const queue of ['Deploys', 'Builds', 'Webhooks'])
    t.match(shown, new RegExp(`^${queue} +0 running, 0 waiting$`, 'm'));
  t.match(shown, /^Certificates +2 valid$/m);
});

t.test('while Postgres is away, a token that is remembered still gets metrics, and no other does', async (t) => {
  const { token: unused } = await admin.json('token create --scope metrics');
  const holder = await server.connect();
  await until(async () => (await metrics()).berth_database_up === 1);
  // A smart shutdown takes no new connections, and lasts until the holder has left.
  process.kill(Number.parseInt(readFileSync(join(server.data, 'postgres/postmaster.pid'), 'utf8'), 10), 'SIGTERM');
  await until(() => server.sql('select 1').then(() => false, Boolean));
  await holder.query("select pg_terminate_backend(pid, 60000) from pg_stat_activity where application_name = 'berth'");

  const away = await metrics();
  t.match(away, { berth_database_up: 0, berth_machines_running: 0, berth_llm_holds: undefined });
  t.match(await metricsWith(unused), { status: 503, text: 'database_unreachable' });
  await holder.end();
  await until(async () => (await metricsWith(unused)).status === 200);
  t.equal((await metrics()).berth_database_up, 1);
});
