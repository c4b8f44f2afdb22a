import { once } from 'node:events';
import { createServer } from 'node:http';
import OpenAI from 'openai';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { startDns } from '../support/dns.js';
import { BODIES, startLlmServer, USUAL_COST } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { bearer, createSitePublisher } from './site-services.js';

/** A fake third-party API. It echoes each request, unless `answers` has a function for its path. */
const upstream = { requests: [], answers: {} };
const listener = createServer(async (request, response) => {
  const { method, url, headers } = request;
  upstream.requests.push({ method, url, headers, body: `${Buffer.concat(await request.toArray())}` });
  const answer = upstream.answers[url.split('?')[0]];
  if (answer) return answer(response);
  response
    .writeHead(200, { 'content-type': 'application/json', 'set-cookie': 'a=1' })
    .end(JSON.stringify(upstream.requests.at(-1)));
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
  BERTH_OUTBOUND: 'none',
  BERTH_OUTBOUND_ALLOW: '127.0.0.1',
  BERTH_DNS_SERVERS: dns.address,
  BERTH_LOG_LEVEL: 'debug',
});
const api = await apiAs(server, alice);
const publishSite = createSitePublisher(server, alice, api);

const SECRET = 'open/sesame+0123';
const SECRET_REFERENCE = `\${KEY}`;
const routes = (proxy) => ({ 'berth.json': JSON.stringify({ proxy }) });
const withSecret = { headers: { Authorization: `Bearer ${SECRET_REFERENCE}` }, query: { key: SECRET_REFERENCE } };

t.test('a route adds its secret on the server, and sends it only to the hosts allowed for that secret', async (t) => {
  const call = await publishSite(
    'weather',
    'proxy=on',
    routes({
      api: { url: `${API}/v1/`, methods: ['GET', 'POST'], ...withSecret },
      one: { url: `${API}/v1/one` },
      stolen: { url: `${API.replace('api', 'other')}/`, ...withSecret },
      inner: { url: `${API.replace('api', 'inner')}/` },
    }),
  );
  t.match(
    call.warnings,
    noExtraItems([
      /set weather proxy=on/,
      /proxy secret set weather KEY --host http:\/\/api.test/,
      /proxy secret set weather KEY --host http:\/\/other.test/,
    ]),
  );
  t.match(await call('GET /proxy/api/a'), { status: 503, message: 'There is no secret KEY.' });
  await must(alice.ssh(`proxy secret set weather KEY --host ${API}`, { input: `${SECRET}\r\n` }));

  const sent = { cookie: 'mine=1', 'x-http-method-override': 'DELETE', 'content-type': 'text/plain', ...bearer(api) };
  const answer = await call('POST /proxy/api/a%20b?city=Oslo&key=own', 'hello', sent);
  const arrived = upstream.requests.at(-1);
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

  const before = upstream.requests.length;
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
  upstream.answers['/v1/moved'] = (response) =>
    response.writeHead(307, { location: `${API}/v1/else?key=${SECRET}` }).end();
  t.match(await call('GET /proxy/api/moved'), { status: 502, message: /redirect/ });
  t.same(
    upstream.requests.slice(before).map(({ url }) => url.split('?')[0]),
    ['/v1/moved'],
  );
  const everything = [
    await must(alice.ssh('', { input: 'proxy show weather\naudit\nenv ls weather --show\n' })),
    server.running.stderr(),
  ];
  t.notMatch(everything.join(), 'sesame');
  t.equal((await server.get('weather', '/berth.json')).status, 404);
});

t.test("a route's response streams, and ends when the visitor disconnects or loses access", async (t) => {
  await publishSite('stream', 'proxy=on', routes({ api: { url: `${API}/v1/`, ...withSecret } }));
  await must(alice.ssh(`proxy secret set stream KEY --host ${API}`, { input: SECRET }));
  for (const end of [(response) => response.destroy(), () => must(alice.ssh('share private stream'))]) {
    const upstreamResponse = new Promise((resolve) => Object.assign(upstream.answers, { '/v1/events': resolve }));
    const request = server
      .open('stream', '/_berth/proxy/api/events')
      .on('error', () => {})
      .end();
    const source = await upstreamResponse;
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

t.test('an invalid route fails the deploy, and a rollback restores the earlier routes', async (t) => {
  const mistakes = [
    [{ a: { url: `${API}/?key=${SECRET_REFERENCE}` } }, /"proxy.a.url" must be an http/],
    [{ a: { url: 'nonsense' } }, /"proxy.a.url" must be an http/],
    [{ a: { url: API, header: {} } }, /no setting 'proxy.a.header'/],
    [{ a: { url: API, headers: { Host: 'x' } } }, /cannot set Host/],
    [{ a: { url: API, headers: { A: 'b\r\nC: d' } } }, /one line/],
    [{ a: {} }, /needs either/],
    [{ 'A b': { url: API } }, /lower-case/],
  ];
  const call = await publishSite('changing', 'proxy=on', routes({ old: { url: API } }));
  for (const [proxy, message] of mistakes)
    t.match(await api('PATCH /sites/changing', { files: routes(proxy) }), { status: 422, message });
  await api.must('PATCH /sites/changing', { files: routes({ new: { url: API } }) });
  t.equal((await call('GET /proxy/old')).status, 404);
  await must(alice.ssh('rollback changing'));
  t.equal((await call('GET /proxy/old')).status, 200);
});

t.test("an LLM route needs a budget, stays within it, and hides the owner's spending", async (t) => {
  const call = await publishSite('chat', 'proxy=on', routes({ ai: { llm: true } }));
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
  const withStoredResponse = JSON.stringify({ ...BODIES.responses, previous_response_id: 'resp_1' });
  t.match(await call('POST /proxy/ai/v1/responses', withStoredResponse), { status: 400, message: /has stored/ });
  await must(alice.ssh(`budget set --machine chat --daily ${USUAL_COST}`));
  const refused = await ask();
  t.match(refused, { status: 402, code: 'budget_spent' });
  t.notMatch(refused.text, /\$|SHA256/);
  t.same(server.errors(), []);
});
