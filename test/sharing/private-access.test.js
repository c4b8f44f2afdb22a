import { once } from 'node:events';
import { connect } from 'node:http2';
import t from 'tap';
import WebSocket from 'ws';
import { startAppServer } from '../support/apps.js';
import { addDomain, startDns } from '../support/dns.js';
import { createVisitor, gatedMachine } from '../support/gate.js';
import { noExtraItems } from '../support/patterns.js';
import { must, utf16 } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const dns = await startDns(t, { 'A localhost': ['127.0.0.1'] });
const server = await startAppServer(t, { BERTH_DNS_SERVERS: dns.address, BERTH_LIMIT_GUESSES: '3' });
const [alice, bob, operator] = await Promise.all([
  createUser(server, 'alice'),
  createUser(server, 'bob'),
  createAdmin(server),
]);
await must(bob.ssh('whoami'));
await alice.site('notes', {
  'index.html': 'secret',
  'big.bin': Buffer.alloc(40e6),
  _headers: '/*\n  Cache-Control: public, max-age=999\n  Surrogate-Control: max-age=999',
});
await gatedMachine(alice, 'dev');
await must(alice.ssh('', { input: 'share private notes\nshare add dev bob\n' }));
const [BARE, NOTES, DEV] = ['', 'notes.', 'dev.'].map((name) => `https://${name}localhost`);
const logAndAudit = async () => server.running.stderr() + (await must(alice.ssh('audit')));
/** Resolves to the request headers that the app received. */
const receivedHeaders = async (visitor, options, origin = DEV) =>
  JSON.parse((await visitor.go(`${origin}/headers`, options)).text);

/** Opens a WebSocket, and an event stream over each version of HTTP. `ended` resolves once all three have closed. */
async function openConnections(headers) {
  const tls = { ca: server.ca, servername: 'dev.localhost' };
  const socket = new WebSocket(`wss://127.0.0.1:${server.ports.https}/`, {
    ...tls,
    headers: { host: 'dev.localhost', ...headers },
  });
  const session = connect(`https://127.0.0.1:${server.ports.https}`, tls);
  const stream = session.request({ ':path': '/events', ':authority': 'dev.localhost', ...headers });
  const [[events], [head]] = await Promise.all([
    once(server.open('dev', '/events', { headers }).end(), 'response'),
    once(stream, 'response'),
    once(socket, 'open'),
  ]);
  if (events.statusCode !== 200 || head[':status'] !== 200) throw new Error('The streams were refused.');
  const closed = [socket, events.resume(), stream.resume()].map(
    (each) => new Promise((resolve) => each.on('error', () => {}).on('close', resolve)),
  );
  const ended = Promise.all(closed).finally(() => session.destroy());
  async function works() {
    socket.send('hello');
    return Promise.race([once(socket, 'message').then(() => true), closed[0].then(() => false)]);
  }
  return { ended, works };
}

t.test('making a site private aborts a download in progress, and nothing cached is served', async (t) => {
  await must(alice.ssh('share public notes'));
  const { etag } = (await server.get('notes')).headers;
  await server.get('notes', '/big.bin', { method: 'HEAD' });
  const [download] = await once(server.open('notes', '/big.bin').end(), 'response');
  await must(alice.ssh('share private notes'));
  await t.rejects(download.toArray(), /aborted/);
  for (const [path, headers] of [
    ['/', {}],
    ['/', { 'if-none-match': etag }],
    ['/big.bin', { range: 'bytes=0-9' }],
    ['/none', {}],
  ])
    t.match(
      await server.get('notes', path, { headers }),
      { status: 404, text: /^There is no site named notes/ },
      `${path} ${Object.keys(headers)}`,
    );
});

t.test('a private site responds exactly like a name that does not exist', async (t) => {
  const navigating = { accept: 'text/html', 'sec-fetch-mode': 'navigate', 'sec-fetch-dest': 'document' };
  const visitor = await createVisitor(server).signIn(bob);
  async function answers(name) {
    const paths = ['/', '/_berth/link/x', '/_berth/enter', '/_berth/password', '/_berth/sign-in', '/_berth/other'];
    const all = await Promise.all(
      paths.flatMap((path) =>
        [{}, navigating].map((headers) => visitor.go(`https://${name}.localhost${path}`, { headers })),
      ),
    );
    return all.map(({ status, text }) => `${status} ${text.replaceAll(name, 'NAME')}`);
  }
  t.same(await answers('notes'), await answers('nobis'));
});

t.test('private responses are never publicly cacheable, whatever headers the site or app sets', async (t) => {
  const visitor = await createVisitor(server).signIn(alice, NOTES, DEV);
  for (const url of [NOTES, `${DEV}/?surrogate-control=max-age%3D9`]) {
    const { status, headers } = await visitor.go(url);
    t.match(
      { status, ...headers },
      { status: 200, 'cache-control': /^private, no-cache$/, 'cross-origin-resource-policy': 'same-origin' },
    );
    t.notOk(headers['surrogate-control']);
  }
  t.match(await visitor.go(`${NOTES}/big.bin`, { headers: { range: 'bytes=0-9' } }), { status: 206 });
});

t.test("an app gets identity headers that cannot be forged, and never sees or sets Berth's credentials", async (t) => {
  const visitor = await createVisitor(server).signIn(bob, DEV);
  const { token } = await bob.json('token create');
  const forged = { 'x-berth-user': 'alice', x_berth_role: 'owner', connection: 'x-berth-user', 'x-api-key': token };
  const seen = await receivedHeaders(visitor, {
    headers: { ...forged, cookie: `a=1; ${visitor.cookie('dev.localhost')}; b=2` },
  });
  t.match(seen, {
    'x-berth-user': /^bob$/,
    'x-berth-role': /^view$/,
    'x-berth-access': 'session',
    cookie: /^a=1; b=2$/,
  });
  t.notMatch(JSON.stringify(seen), /owner|alice|berth_|__Host/);
  t.match(await receivedHeaders(createVisitor(server), { headers: { authorization: `Bearer ${token}` } }), {
    'x-berth-user': 'bob',
    'x-berth-access': 'token',
  });

  const lines = ['__Host-berth-state=x; Secure; Path=/', '=__host-berth-session=x', 'own=1'].map((line) => [
    'set-cookie',
    line,
  ]);
  const { headers } = await visitor.go(
    `${DEV}/?${new URLSearchParams([...lines, ['clear-site-data', '"cookies", "storage"']])}`,
  );
  t.same([headers['set-cookie'], headers['clear-site-data']], [['own=1'], '"storage"']);
});

t.test('a cookie opens one site, for requests that come from that site', async (t) => {
  const visitor = await createVisitor(server).signIn(alice, NOTES, DEV);
  const stranger = createVisitor(server);
  const [name] = /__Host-berth-pass-\w+/.exec(visitor.cookie('dev.localhost'));
  const others = [
    visitor.cookie('notes.localhost').replace(/__Host-berth-pass-\w+/, name),
    visitor.cookie('localhost').replace('__Host-berth-session', name),
  ];
  for (const cookie of [...others, visitor.cookie('dev.localhost').replace(/(pass-\w+=.)./, '$1X')])
    t.equal((await stranger.go(DEV, { headers: { cookie } })).status, 404);

  const statusWith = async (method, headers) => (await visitor.go(DEV, { method, headers })).status;
  t.equal(await statusWith('POST', { origin: `${DEV}:8443` }), 200);
  t.equal(await statusWith('POST', { origin: 'null', 'sec-fetch-site': 'same-origin' }), 200);
  for (const origin of [NOTES, 'null', 'http://dev.localhost', `${DEV}.example.test`])
    t.equal(await statusWith('POST', { origin }), 404, origin);
  t.equal(
    await statusWith('GET', { 'sec-fetch-site': 'same-site', 'sec-fetch-mode': 'no-cors', 'sec-fetch-dest': 'script' }),
    404,
  );
  await t.rejects(openConnections({ cookie: visitor.cookie('dev.localhost'), origin: NOTES }), /404/);
  t.equal((await visitor.go(`${BARE}/logout`, { method: 'POST', headers: { origin: NOTES } })).status, 403);
});

t.test('a login ticket works only in the browser that asked for it, and cannot redirect to another host', async (t) => {
  const [victim, thief] = [await createVisitor(server).signIn(alice), createVisitor(server)];
  const step = async (visitor, url) => (await visitor.go(url, { stay: true })).headers.location;
  const ticketUrl = await step(victim, await step(victim, `${NOTES}/_berth/sign-in?next=//elsewhere.test`));
  await step(thief, `${NOTES}/_berth/sign-in`);
  t.equal(await step(thief, ticketUrl), '/_berth/failed', 'the ticket does not stay in the address bar');
  t.equal((await victim.go(ticketUrl.replace('notes.', 'dev.'))).status, 400);
  t.equal(await step(victim, ticketUrl), '/');
  t.match(await victim.go(`${BARE}/login?host=elsewhere.test&path=/&state=${'0'.repeat(64)}`, { stay: true }), {
    status: 404,
  });
});

t.test('sign-in works on a custom domain, for each app under it', async (t) => {
  await addDomain(alice, dns, 'notes', 'team.example.test');
  await must(alice.ssh('domain add dev team.example.test/dev'));
  const team = 'http://team.example.test';
  const visitor = await createVisitor(server).signIn(bob, team, `${team}/dev`);
  t.equal((await visitor.go(team)).status, 404);
  t.match(await receivedHeaders(visitor, {}, `${team}/dev`), {
    url: /^\/headers$/,
    'x-forwarded-prefix': '/dev',
    'x-berth-user': 'bob',
  });
});

t.test('open connections close when their credential is revoked, and other connections stay open', async (t) => {
  const carol = await createUser(server, 'carol');
  await must(carol.ssh('whoami'));
  await must(alice.ssh('share add dev carol'));
  const asAlice = await createVisitor(server).signIn(alice, DEV);
  const ownerConnections = await openConnections({ cookie: asAlice.cookie('dev.localhost') });
  const cookieOf = (visitor) => ({ cookie: visitor.cookie('dev.localhost') });
  const asCarol = async () => cookieOf(await createVisitor(server).signIn(carol, DEV));
  async function cookieFrom(url, options) {
    const visitor = createVisitor(server);
    await visitor.go(url, options);
    return cookieOf(visitor);
  }
  const byLink = async (user, flags = '') => cookieFrom((await user.json(`share link dev ${flags}`)).url);
  const byPassword = async () =>
    cookieFrom(`${DEV}/_berth/password`, { form: { password: (await alice.json('share password dev')).password } });
  let token;
  async function byToken() {
    token = await carol.json('token create');
    return { authorization: `Bearer ${token.token}` };
  }
  const credentials = {
    'a session that is ended': [asCarol, () => carol.ssh('session rm all')],
    'a token that is revoked': [byToken, () => carol.ssh(`token rm ${token.id} --yes`)],
    'a link that is revoked': [() => byLink(alice), () => alice.ssh('share revoke dev all')],
    'a password that is changed': [byPassword, () => alice.ssh('share password dev')],
    'a password that is removed': [byPassword, () => alice.ssh('share private dev')],
    'a role that is removed': [asCarol, () => alice.ssh('share rm dev carol')],
    'a link whose creator is demoted': [
      () => must(alice.ssh('share add dev carol --role admin')).then(() => byLink(carol)),
      () => alice.ssh('share add dev carol --role view'),
    ],
    'an account that is locked': [asCarol, () => operator.ssh('admin lock carol')],
  };
  for (const [label, [getHeaders, revoke]] of Object.entries(credentials)) {
    const headers = await getHeaders();
    const { ended } = await openConnections(headers);
    await must(revoke());
    t.not((await server.get('dev', '/', { headers })).status, 200, label);
    await ended;
  }
  await must(operator.ssh('admin unlock carol'));
  t.ok(await ownerConnections.works());

  await must(alice.ssh('share public dev'));
  t.notOk((await receivedHeaders(asAlice))['x-berth-user'], 'a public app gets no identity headers');
  const anonymous = await openConnections({});
  await must(alice.ssh('share private dev'));
  await anonymous.ended;

  const expiring = await openConnections(await byLink(alice, '--expires 5s'));
  await expiring.ended;
  await must(alice.ssh('session rm all'));
  await ownerConnections.ended;
});

t.test("a link's uses are counted exactly, and previewing it does not count", async (t) => {
  const { url, id } = await alice.json('share link notes --uses 3 --label Sam');
  for (const method of ['GET', 'HEAD', 'GET']) t.equal((await createVisitor(server).go(url, { method })).status, 200);
  const visitors = Array.from({ length: 20 }, () => createVisitor(server));
  const answers = await Promise.all(visitors.map((visitor) => visitor.go(url, { method: 'POST' })));
  t.equal(answers.filter(({ text }) => text === 'secret').length, 3);
  t.equal(
    (await visitors[answers.findIndex(({ text }) => text === 'secret')].go(url)).text,
    'secret',
    'a visitor who was admitted can use it again',
  );
  t.match(await must(alice.ssh('share show notes')), new RegExp(`${id} +3 of 3 uses .* Sam`));
  t.equal(
    (await createVisitor(server).go((await alice.json('share link notes')).url.replace('notes.', 'dev.'))).status,
    404,
  );
  t.notMatch(await logAndAudit(), /_berth\/link/);
});

t.test('a sign-in link works once, however often it is previewed', async (t) => {
  const { url } = await bob.json('login');
  for (const _ of [1, 2])
    t.match(await createVisitor(server).go(url), {
      status: 200,
      text: /Sign in as bob/,
      headers: { 'set-cookie': undefined },
    });
  const answers = await Promise.all([1, 2, 3].map(() => createVisitor(server).go(url, { method: 'POST', stay: true })));
  t.same(answers.map(({ status }) => status).sort(), [303, 404, 404]);
  t.match(
    answers.find(({ status }) => status === 303).headers['set-cookie'][0],
    /^__Host-berth-session=[^;]+; Max-Age=\d+; Path=\/; HttpOnly; Secure; SameSite=Lax$/,
  );

  const stale = await bob.json('login');
  await server.sql('update logins set expires_at = now()');
  t.equal((await createVisitor(server).go(stale.url, { method: 'POST' })).status, 404);
  t.match(await bob.ssh('login ABCD-EFGH'), { status: 1, stderr: /wrong, used or expired/ });
});

t.test('a session ends with the key that approved it', async (t) => {
  const dave = await createUser(server, 'dave');
  await must(dave.ssh('whoami'));
  await must(alice.ssh('share add notes dave'));
  const laptop = await createUser(server, 'git');
  await must(laptop.join((await dave.json('key add --label laptop')).code));
  const visitor = await createVisitor(server).signIn(laptop, NOTES);
  t.match(await dave.json('session ls'), noExtraItems([{ fingerprint: laptop.key.fingerprint, address: '127.0.0.1' }]));
  t.equal((await visitor.go(NOTES)).status, 200);
  await must(dave.ssh('key rm laptop --yes'));
  t.equal((await visitor.go(NOTES)).status, 404);
});

t.test('passwords are hashed, and guesses are limited for each address, even when sent together', async (t) => {
  await alice.site('vault', { 'index.html': 'secret' });
  t.match(await alice.ssh('share password vault short'), { status: 2, stderr: /8 to 200 characters/ });
  await must(alice.ssh('share password vault -', { input: utf16('crème brûlée\r\n') }));
  t.match(
    await server.sql("select password from apps where name = 'vault'"),
    noExtraItems([{ password: /^scrypt\$32768\$8\$3\$/ }]),
  );
  t.match(await server.get('vault'), { status: 401, text: /needs a password/ });
  const guess = (localAddress, password) =>
    createVisitor(server, { localAddress }).go('https://vault.localhost/_berth/password', {
      form: { password, next: '//elsewhere.test' },
    });
  const wrong = await Promise.all(Array.from({ length: 8 }, (_, n) => guess('127.0.0.2', `guess ${n}`)));
  t.same(wrong.map(({ status }) => status).sort(), [401, 401, 401, 429, 429, 429, 429, 429]);
  t.match(await guess('127.0.0.2', 'crème brûlée'), { status: 429, headers: { 'retry-after': /^\d+$/ } });
  t.match(await guess('127.0.0.3', 'crème brûlée'.normalize('NFD')), { status: 200, text: 'secret' });
  t.notMatch(await logAndAudit(), /brûlée/);
});

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
