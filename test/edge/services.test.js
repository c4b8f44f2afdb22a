import { once } from 'node:events';
import { createServer } from 'node:http';
import OpenAI from 'openai';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { startDns } from '../support/dns.js';
import { createVisitor } from '../support/gate.js';
import { BODIES, startLlmServer, USUAL_COST } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { createUser } from '../support/user.js';

/** Stands in for an outside API. It repeats each request, unless `answers` has a function for its path. */
const outside = { requests: [], answers: {} };
const listener = createServer(async (request, response) => {
  const { method, url, headers } = request;
  outside.requests.push({ method, url, headers, body: `${Buffer.concat(await request.toArray())}` });
  const answer = outside.answers[url.split('?')[0]];
  if (answer) return answer(response);
  response
    .writeHead(200, { 'content-type': 'application/json', 'set-cookie': 'a=1' })
    .end(JSON.stringify(outside.requests.at(-1)));
});
await once(listener.listen(0, '127.0.0.1'), 'listening');
listener.unref();
const API = `http://api.test:${listener.address().port}`;

const dns = await startDns(t, {
  'A api.test': ['127.0.0.1'],
  'A other.test': ['127.0.0.1'],
  'A inner.test': ['127.0.0.2'],
});
const {
  server,
  vendor,
  admin: alice,
} = await startLlmServer(t, {
  ...{
    BERTH_OUTBOUND: 'none',
    BERTH_OUTBOUND_ALLOW: '127.0.0.1',
    BERTH_DNS_SERVERS: dns.address,
    BERTH_LOG_LEVEL: 'debug',
  },
  ...{ BERTH_LIMIT_KV_KEYS: '12', BERTH_LIMIT_KV_BYTES: '100KB', BERTH_LIMIT_VISITOR_CALLS: '150' },
});
const [api, bob] = [await apiAs(server, alice), await createUser(server, 'bob')];
const bearing = ({ token }) => ({ authorization: `Bearer ${token}` });

/** Publishes a site, and gives a function that calls its services. */
async function site(name, settings, files = {}) {
  const { warnings } = await api.must(`PUT /sites/${name}`, { files: { 'index.html': 'front', ...files } });
  if (settings) await must(alice.ssh(`set ${name} ${settings}`));
  async function call(line, body, headers = {}) {
    const [method, path] = line.split(' ');
    const answer = await server.get(name, `/_berth${path}`, { method, body, headers });
    const parsed =
      answer.text && answer.headers['content-type']?.includes('json') ? JSON.parse(answer.text) : undefined;
    return { ...answer, body: parsed, code: parsed?.error?.code, message: parsed?.error?.message };
  }
  return Object.assign(call, { warnings });
}

t.test("each service is off until it is turned on, and a private site's look like nobody's", async (t) => {
  const call = await site('plain');
  for (const name of ['kv', 'proxy', 'stats'])
    t.match(await call(`GET /${name}/a`), { status: 404, body: { error: { fix: `set plain ${name}=on` } } });
  await must(alice.ssh('', { input: 'set plain kv=on stats=public\nshare private plain\n' }));
  for (const path of ['/_berth/kv', '/_berth/stats', '/_berth/assets/base.css']) {
    const [hidden, absent] = await Promise.all(
      ['plain', 'nosuch'].map((name) => server.get(name, path, { secure: false })),
    );
    t.same(
      [hidden.status, hidden.text.replaceAll('plain', 'nosuch')],
      [absent.status, absent.text.replaceAll('plain', 'nosuch')],
      path,
    );
  }
  t.equal((await call('GET /kv', undefined, bearing(api))).status, 200);
});

t.test('the store keeps JSON as it was sent, lists it in pages, and survives a deploy', async (t) => {
  const call = await site('book', 'kv=on kv-write=visitors');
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
  t.match(await alice.json('kv ls book'), noExtraItems({ keys: 3, items: [{ key: 'notes/a', value: 1 }] }));
  t.equal((await (await site('neighbour', 'kv=on'))('GET /kv/notes/a')).status, 404);

  const wrong = [
    ['a', 'hello'],
    ['a', ''],
    ['a', `${'['.repeat(99)}${']'.repeat(99)}`],
    ['%00', '1'],
    ['%zz', '1'],
    ['k'.repeat(257), '1'],
  ];
  for (const [key, value] of wrong)
    t.match(await call(`PUT /kv/${key}`, value), { status: 400, body: { error: { fix: String } } });
  t.match(await call('PUT /kv/a', `"${'x'.repeat(64_000)}"`), { status: 413 });
  t.match(await call('POST /kv/a', '1'), { status: 405, headers: { allow: /PUT/ } });
});

t.test('conditions and quotas are exact under parallel writes', async (t) => {
  const call = await site('race', 'kv=on kv-write=visitors');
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
  t.match(wait, /^\d+$/, 'and calls are rationed');
});

t.test('the owner chooses who reads and writes, and another site can do neither', async (t) => {
  const call = await site('board', 'kv=on');
  const ORIGIN = `https://board.localhost:${server.ports.https}`;
  await must(bob.ssh('whoami'));
  await must(alice.ssh('share add board bob'));
  const [viewer, owner] = await Promise.all([bob, alice].map((user) => createVisitor(server).signIn(user, ORIGIN)));
  const cookie = (who) => ({ cookie: who.cookie('board.localhost') });
  const people = [{}, cookie(viewer), bearing(await apiAs(server, alice, '--scope read')), cookie(owner), bearing(api)];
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
});

const SECRET = 'open/sesame+0123';
const reference = `\${KEY}`;
const routes = (proxy) => ({ 'berth.json': JSON.stringify({ proxy }) });
const keyed = { headers: { Authorization: `Bearer ${reference}` }, query: { key: reference } };

t.test('a route adds its secret on the server, which goes only to the hosts named for it', async (t) => {
  const call = await site(
    'weather',
    'proxy=on',
    routes({
      api: { url: `${API}/v1/`, methods: ['GET', 'POST'], ...keyed },
      one: { url: `${API}/v1/one` },
      stolen: { url: `${API.replace('api', 'other')}/`, ...keyed },
      inner: { url: `${API.replace('api', 'inner')}/` },
    }),
  );
  t.match(
    call.warnings,
    noExtraItems([/set weather proxy=on/, /proxy secret set weather KEY --host http:\/\/api.test/]),
  );
  t.match(await call('GET /proxy/api/a'), { status: 503, message: 'There is no secret KEY.' });
  await must(alice.ssh(`proxy secret set weather KEY --host ${API}`, { input: `${SECRET}\r\n` }));

  const sent = { cookie: 'mine=1', 'x-http-method-override': 'DELETE', 'content-type': 'text/plain', ...bearing(api) };
  const answer = await call('POST /proxy/api/a%20b?city=Oslo&key=own', 'hello', sent);
  const arrived = outside.requests.at(-1);
  t.match(arrived, {
    body: 'hello',
    url: `/v1/a%20b?city=Oslo&key=${encodeURIComponent(SECRET)}`,
    headers: { authorization: `Bearer ${SECRET}` },
  });
  t.notMatch(JSON.stringify(arrived.headers), /mine|override|berth_|127\./);
  t.match(answer, {
    status: 200,
    body: { headers: { authorization: /^Bearer \*+$/ } },
    headers: { 'content-security-policy': 'sandbox' },
  });
  t.notMatch(answer.text + JSON.stringify(answer.headers), /sesame|set-cookie/);

  const before = outside.requests.length;
  t.match(await call('GET /proxy/stolen/'), { status: 503, message: /not for http:\/\/other.test/ });
  t.match(await call('GET /proxy/inner/'), { status: 502, message: /may not connect/ });
  for (const path of [
    'api/../admin',
    'api/%2e%2E/admin',
    'api/..%2fadmin',
    'api/%252e%252e/admin',
    'api/..;/admin',
    'one/more',
  ])
    t.equal((await call(`GET /proxy/${path}`)).status, 400, path);
  t.same([(await call('DELETE /proxy/api/a')).status, (await call('GET /proxy/constructor')).status], [405, 404]);
  t.equal(
    (
      await call('GET /proxy/api/a', undefined, {
        'sec-fetch-site': 'same-site',
        'sec-fetch-mode': 'navigate',
        'sec-fetch-dest': 'document',
      })
    ).status,
    403,
  );
  t.equal((await call('POST /proxy/api/a', Buffer.alloc(1.1e6))).status, 413);
  outside.answers['/v1/moved'] = (response) =>
    response.writeHead(307, { location: `${API}/v1/else?key=${SECRET}` }).end();
  t.match(await call('GET /proxy/api/moved'), { status: 502, message: /redirect/ });
  t.same(
    outside.requests.slice(before).map(({ url }) => url.split('?')[0]),
    ['/v1/moved'],
  );
  const everything = [
    await must(alice.ssh('', { input: 'proxy show weather\naudit\nenv ls weather --show\n' })),
    server.running.stderr(),
  ];
  t.notMatch(everything.join(), 'sesame');
  t.equal((await server.get('weather', '/berth.json')).status, 404);
});

t.test("a route's reply streams, and ends when its visitor leaves or is shut out", async (t) => {
  for (const end of [(response) => response.destroy(), () => must(alice.ssh('share private weather'))]) {
    const upstream = new Promise((resolve) => Object.assign(outside.answers, { '/v1/events': resolve }));
    const request = server
      .open('weather', '/_berth/proxy/api/events')
      .on('error', () => {})
      .end();
    const source = await upstream;
    source.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: 1\n\n');
    const [response] = await once(request, 'response');
    t.equal(
      `${await once(
        response.on('error', () => {}),
        'data',
      )}`,
      'data: 1\n\n',
    );
    await Promise.all([once(source, 'close'), end(response)]);
  }
});

t.test('a mistake in a route stops the deploy, and routes follow a rollback', async (t) => {
  const mistakes = [
    [{ a: { url: `${API}/?key=${reference}` } }, /"proxy.a.url" must be an http/],
    [{ a: { url: 'nonsense' } }, /"proxy.a.url" must be an http/],
    [{ a: { url: API, header: {} } }, /no setting 'proxy.a.header'/],
    [{ a: { url: API, headers: { Host: 'x' } } }, /cannot set Host/],
    [{ a: { url: API, headers: { A: 'b\r\nC: d' } } }, /one line/],
    [{ a: {} }, /needs either/],
    [{ 'A b': { url: API } }, /lower-case/],
  ];
  const call = await site('changing', 'proxy=on', routes({ old: { url: API } }));
  for (const [proxy, message] of mistakes)
    t.match(await api('PATCH /sites/changing', { files: routes(proxy) }), { status: 422, message });
  await api.must('PATCH /sites/changing', { files: routes({ new: { url: API } }) });
  t.equal((await call('GET /proxy/old')).status, 404);
  await must(alice.ssh('rollback changing'));
  t.equal((await call('GET /proxy/old')).status, 200);
});

t.test(
  "a route to the LLM proxy needs a budget, keeps to it, and tells visitors nothing of its owner's money",
  async (t) => {
    const call = await site('chat', 'proxy=on', routes({ ai: { llm: true } }));
    const ask = (more) => call('POST /proxy/ai/v1/chat/completions', JSON.stringify({ ...BODIES.chat, ...more }));
    await must(alice.ssh('admin credit operator 77'));
    await must(alice.ssh('llm key set openai', { input: 'sk-her-own-key' }));
    t.match(await ask(), { status: 403, code: 'no_budget' });
    await must(alice.ssh('budget set --machine chat --daily 1'));
    const client = new OpenAI({
      apiKey: 'none',
      baseURL: `http://127.0.0.1:${server.ports.http}/_berth/proxy/ai/v1`,
      fetch: viaSite,
    });
    async function viaSite(url, { method, body }) {
      const { status, bytes, headers } = await server.get('chat', new URL(url).pathname, { method, body });
      return new Response(bytes, { status, headers });
    }
    let text = '';
    for await (const chunk of await client.chat.completions.create({ ...BODIES.chat, stream: true }))
      text += chunk.choices[0].delta.content ?? '';
    t.equal(text, 'Hello');
    t.match(await until(async () => (await alice.json('usage')).calls[0]), {
      machine: 'chat',
      cost: USUAL_COST,
      ownKey: false,
    });
    t.notMatch(JSON.stringify(vendor.requests), 'her-own');
    const recalling = JSON.stringify({ ...BODIES.responses, previous_response_id: 'resp_1' });
    t.match(await call('POST /proxy/ai/v1/responses', recalling), { status: 400, message: /has stored/ });
    await must(alice.ssh(`budget set --machine chat --daily ${USUAL_COST}`));
    const refused = await ask();
    t.match(refused, { status: 402, code: 'budget_spent' });
    t.notMatch(refused.text, /\$|SHA256/);
  },
);

t.test('visits are counted with no cookie and no address, and are kept over a restart', async (t) => {
  const call = await site('counted', undefined, { 'about.html': 'about', 'a.css': '' });
  const get = (path, headers, method) => server.get('counted', path, { headers, method });
  await get('/');
  await must(alice.ssh('set counted stats=on'));
  const answers = await Promise.all([
    ...[
      get('/?token=private'),
      get('/', { referer: 'https://news.test/item?id=1' }),
      get('/about', { referer: 'https://counted.localhost/' }),
    ],
    ...[
      get('/a.css'),
      get('/missing'),
      get('/', {}, 'HEAD'),
      get('/', { 'user-agent': 'Googlebot/2.1' }),
      get('/', { 'sec-purpose': 'prefetch' }),
    ],
  ]);
  t.notOk(answers.some(({ headers }) => headers['set-cookie']));
  await server.stop();
  await server.start();
  for (const _ of [1, 2]) await get('/');
  const report = await alice.json('stats counted --days 2');
  t.match(report, { views: 5, visits: 4, days: { length: 2 } });
  t.same(report.pages, [
    { path: '/', views: 4, visits: 4 },
    { path: '/about', views: 1, visits: 0 },
  ]);
  t.same(report.referrers, [{ host: 'news.test', visits: 1 }]);
  t.notMatch(JSON.stringify(await server.sql('select * from visit_counts')), /127\.0|private|item/);
  t.match(await must(alice.ssh('stats counted')), /4 visits and 5 views.*\/about .*news\.test/s);

  t.equal((await call('GET /stats')).status, 401);
  t.same((await call('GET /stats', undefined, bearing(api))).body.pages, report.pages);
  await must(alice.ssh('set counted stats=public'));
  t.same(Object.keys((await call('GET /stats?days=1')).body), ['views', 'visits', 'days']);
  await server.sql(`insert into visit_counts select app_id, day + 1 - shift, 'referrer', n || '.test', 1, 1
    from visit_counts, generate_series(1, 2100) n, generate_series(0, 1) shift where kind = 'total' on conflict do nothing`);
  await get('/');
  t.equal((await alice.json('stats counted')).views, 6);
  const perDay = await server.sql("select count(*)::int from visit_counts where kind = 'referrer' group by day");
  t.ok(
    perDay.some(({ count }) => count === 2000),
    "today's names are bounded",
  );
  t.same(server.errors(), []);
});
