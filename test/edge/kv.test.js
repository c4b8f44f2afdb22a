import t from 'tap';
import { apiAs } from '../support/api.js';
import { createVisitor } from '../support/gate.js';
import { noExtraItems } from '../support/patterns.js';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';
import { bearer, createSitePublisher } from './site-services.js';

const server = await startServer(t, {
  BERTH_LIMIT_KV_KEYS: '12',
  BERTH_LIMIT_KV_BYTES: '100KB',
  BERTH_LIMIT_VISITOR_CALLS: '150',
});
const alice = await createUser(server, 'alice');
const api = await apiAs(server, alice);
const publishSite = createSitePublisher(server, alice, api);

t.test('the store returns JSON exactly as it was sent, paginates its keys, and survives a deploy', async (t) => {
  const call = await publishSite('book', 'kv=on kv-write=visitors');
  const exact = '{"id":12345678901234567890,"text":"é\\u0000"}';
  t.match(await call('PUT /kv/notes/%C3%A9%25', exact), { status: 201, body: { key: 'notes/é%' } });
  for (const key of ['notes/b', 'notes/a', 'other']) await call(`PUT /kv/${key}`, '1');
  await api.must('PUT /sites/book', { files: { 'index.html': 'again' } });
  t.equal((await call('GET /kv/notes/%C3%A9%25')).text, exact);
  const first = await call('GET /kv?prefix=notes/&limit=2&reverse=true');
  t.match(first.text, exact);
  const second = await call(`GET /kv?prefix=notes/&reverse=true&cursor=${first.body.nextCursor}`);
  t.same(
    [[...first.body.items, ...second.body.items].map(({ key }) => key), second.body.nextCursor],
    [['notes/é%', 'notes/b', 'notes/a'], null],
  );
  t.same((await call('GET /kv?prefix=%25')).body.items, []);
  t.same([(await call('DELETE /kv/other')).status, (await call('GET /kv/other')).status], [200, 404]);
  t.match(
    await alice.json('kv ls book'),
    noExtraItems({ keys: 3, items: [{ key: 'notes/a', value: 1 }, { key: 'notes/b', value: 1 }, { key: 'notes/é%' }] }),
  );
  t.equal((await (await publishSite('neighbour', 'kv=on'))('GET /kv/notes/a')).status, 404);

  const invalid = [
    ['a', 'hello'],
    ['a', ''],
    ['a', `${'['.repeat(99)}${']'.repeat(99)}`],
    ['%00', '1'],
    ['%zz', '1'],
    ['k'.repeat(257), '1'],
  ];
  for (const [key, value] of invalid)
    t.match(await call(`PUT /kv/${key}`, value), { status: 400, body: { error: { fix: String } } });
  t.match(await call('PUT /kv/a', `"${'x'.repeat(64_000)}"`), { status: 413 });
  t.match(await call('POST /kv/a', '1'), { status: 405, headers: { allow: /PUT/ } });
});

t.test('preconditions and quotas are exact under parallel writes', async (t) => {
  const call = await publishSite('race', 'kv=on kv-write=visitors');
  const statuses = async (each) =>
    (await Promise.all(Array.from({ length: 20 }, (_, n) => each(n)))).map(({ status }) => status).sort();
  t.same(await statuses((n) => call('PUT /kv/seat', `${n}`, { 'if-none-match': '*' })), [201, ...Array(19).fill(412)]);
  const { etag } = (await call('GET /kv/seat')).headers;
  t.equal((await call('GET /kv/seat', undefined, { 'if-none-match': etag })).status, 304);
  t.same(await statuses((n) => call('PUT /kv/seat', `${n}`, { 'if-match': etag })), [200, ...Array(19).fill(412)]);
  t.equal((await call('DELETE /kv/seat', undefined, { 'if-match': etag })).status, 412);
  t.same(await statuses((n) => call(`PUT /kv/k${n}`, '1')), [...Array(11).fill(201), ...Array(9).fill(403)]);
  t.same(await alice.json('kv clear race k --yes'), { removed: 11 });
  const large = `"${'x'.repeat(60_000)}"`;
  t.same([(await call('PUT /kv/a', large)).status, (await call('PUT /kv/b', large)).code], [201, 'quota']);
  await must(alice.ssh('kv clear race --yes'));
  t.match(await alice.json('kv ls race'), { keys: 0, bytes: 0 });
  let wait;
  for (let calls = 0; !wait && calls < 400; calls++) wait = (await call('GET /kv')).headers['retry-after'];
  t.match(wait, /^\d+$/, 'calls are rate limited');
});

t.test('the owner chooses who can read and write, and another site cannot write', async (t) => {
  const call = await publishSite('board', 'kv=on');
  const ORIGIN = `https://board.localhost:${server.ports.https}`;
  const bob = await createUser(server, 'bob');
  await must(bob.ssh('whoami'));
  await must(alice.ssh('share add board bob'));
  const [viewer, owner] = await Promise.all([bob, alice].map((user) => createVisitor(server).signIn(user, ORIGIN)));
  const cookie = (who) => ({ cookie: who.cookie('board.localhost') });
  const people = [{}, cookie(viewer), bearer(await apiAs(server, alice, '--scope read')), cookie(owner), bearer(api)];
  // Any success is reported as 201, so that creating a key and replacing it look the same.
  const answers = (line, body) =>
    Promise.all(people.map(async (headers) => Math.max(201, (await call(line, body, headers)).status)));
  t.same(
    [await answers('GET /kv'), await answers('PUT /kv/a', '1')],
    [
      [201, 201, 201, 201, 201],
      [401, 403, 403, 201, 201],
    ],
  );
  await must(alice.ssh('set board kv-read=deployers kv-write=members'));
  t.same(
    [await answers('GET /kv'), await answers('PUT /kv/a', '1')],
    [
      [401, 403, 201, 201, 201],
      [401, 201, 403, 201, 201],
    ],
  );
  await must(alice.ssh('set board kv-write=visitors'));
  t.equal((await call('PUT /kv/a', '1', { origin: ORIGIN.replace('board', 'book') })).status, 403);
  t.same(server.errors(), []);
});
