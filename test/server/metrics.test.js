import { readFileSync, writeFileSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import t from 'tap';
import { apiAs, apiOf, page } from '../support/api.js';
import { startLlmServer } from '../support/llm.js';
import { must, ROOT, scratch, until } from '../support/run.js';
import { createUser } from '../support/user.js';
import { scrape } from './scrape.js';

const adminKeys = join(scratch(), 'admins');
writeFileSync(adminKeys, '');
const { server, admin, customer } = await startLlmServer(t, { BERTH_ADMIN_KEYS: adminKeys });
const alice = await createUser(server, 'alice');
const blog = await alice.site('blog', { 'index.html': 'Hello' });
const api = await apiAs(server, alice);
const { token } = await admin.json('token create --scope metrics');

const metrics = () => scrape(server, token);
const metricsWith = (bearer) =>
  server.get('', '/metrics', { headers: bearer && { authorization: `Bearer ${bearer}` } });

t.test("metrics need an administrator's token, which stops working when they are demoted", async (t) => {
  t.match(await metricsWith(), { status: 401, text: 'token create --scope metrics' });
  t.equal((await metricsWith(api.token)).status, 403);
  t.equal((await metricsWith((await admin.json('token create --scope read')).token)).status, 403);
  t.match(await alice.ssh('token create --scope metrics'), { status: 1, stderr: 'Only an administrator' });
  t.equal((await apiOf(server, token)('POST /exec', 'token create --scope metrics')).status, 403);
  t.equal((await apiOf(server, token)('GET /sites')).status, 403);
  t.equal((await apiOf(server)('POST /device', { scopes: ['metrics'] })).status, 400);

  writeFileSync(adminKeys, alice.key.public);
  await until(async () => (await alice.json('whoami')).admin);
  const { token: alicesToken } = await alice.json('token create --scope metrics');
  t.match(await metricsWith(alicesToken), { status: 200, headers: { 'content-type': /^text\/plain.*version=0.0.4/ } });
  writeFileSync(adminKeys, '');
  await until(async () => (await metricsWith(alicesToken)).status !== 200);
  t.match(await metricsWith(alicesToken), { status: 403, text: 'no longer an administrator' });
});

t.test('metrics count responses, deploys and LLM calls, and name no tenant', async (t) => {
  await api.must('PUT /sites/counted', page('x'));
  await must(alice.ssh('share public counted'));
  const payer = await customer();
  const before = await metrics();
  for (let round = 0; round < 3; round++) await server.get('counted', '/', { headers: { connection: 'keep-alive' } });
  await server.get('counted', '/nothing', { secure: false });
  const client = http2.connect(`https://127.0.0.1:${server.ports.https}`, { ca: server.ca, servername: 'localhost' });
  await client.request({ ':authority': 'counted.localhost', ':path': '/nothing' }).end().toArray();
  client.destroy();
  const increases = async () => {
    const now = await metrics();
    return (name) => now[name] - before[name];
  };
  const served = await increases();
  t.equal(served('berth_http_responses_total{class="2xx"}'), 4, 'three pages, and the scrape before them');
  t.equal(served('berth_http_responses_total{class="4xx"}'), 2);

  await must(blog.deploy({ 'index.html': 'Once more' }));
  t.equal((await blog.deploy({ 'berth.json': '{' })).status, 1);
  await payer.call('chat');
  const stalled = await payer.stall('chat');
  const after = await increases();
  for (const outcome of ['live', 'failed']) {
    t.equal(after(`berth_deploys_total{outcome="${outcome}"}`), 1);
    t.equal(after(`berth_deploy_duration_seconds_count{outcome="${outcome}"}`), 1);
  }
  t.equal(after('berth_llm_calls_total{outcome="ok"}'), 1);
  t.equal(after('berth_llm_holds'), 1);
  t.equal((await admin.json('admin status')).queues.llmHolds, 1);
  stalled.destroy();
  await payer.settled();

  t.ok(before.process_resident_memory_bytes > 0 && 'nodejs_eventloop_lag_p99_seconds' in before);
  t.ok(before['berth_disk_free_bytes{folder="data"}'] > 0);
  const { text } = await metricsWith(token);
  t.notMatch(text, /alice|blog|counted|SHA256|127\.0/);
  const manual = readFileSync(join(ROOT, 'docs/monitoring.md'), 'utf8');
  t.same(
    text.match(/(?<=^# TYPE )berth_\w+/gm).filter((name) => !manual.includes(`\`${name}\``)),
    [],
    'docs/monitoring.md lists every metric',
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

t.test('while Postgres is down, only a cached token can read metrics', async (t) => {
  const { token: unused } = await admin.json('token create --scope metrics');
  const session = await server.connect();
  await until(async () => (await metrics()).berth_database_up === 1);
  // A smart shutdown refuses new connections, and lasts until this open session ends.
  process.kill(Number.parseInt(readFileSync(join(server.data, 'postgres/postmaster.pid'), 'utf8'), 10), 'SIGTERM');
  await until(() => server.sql('select 1').then(() => false, Boolean));
  await session.query("select pg_terminate_backend(pid, 60000) from pg_stat_activity where application_name = 'berth'");

  const whileDown = await metrics();
  t.match(whileDown, { berth_database_up: 0, berth_machines_running: 0, berth_llm_holds: undefined });
  t.match(await metricsWith(unused), { status: 503, text: 'database_unreachable' });
  await session.end();
  await until(async () => (await metricsWith(unused)).status === 200);
  t.equal((await metrics()).berth_database_up, 1);
});
