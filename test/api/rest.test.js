import { once } from 'node:events';
import { Validator } from '@seriousme/openapi-schema-validator';
import Ajv from 'ajv/dist/2020.js';
import t from 'tap';
import { createCommandTable } from '#src/commands/command-table.js';
import { apiAs, apiOf, page, sha256 } from '../support/api.js';
import { startAppServer } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { must, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startAppServer(t, {
  BERTH_ANONYMOUS: 'off',
  BERTH_DNS_SERVERS: (await startDns(t)).address,
  BERTH_LIMIT_API_CALLS: '400',
  BERTH_LIMIT_API_ANSWERS: '500KB',
});
const alice = await createAdmin(server);
const api = await apiAs(server, alice);
const document = JSON.parse(await server.text('', '/openapi.json'));
await Promise.all([
  api.must('PUT /sites/blog', page('blog')),
  api.must('POST /machines', { name: 'box', memory: 512, tags: ['a'] }),
]);

t.test('openapi.json is valid OpenAPI 3.1, and every route answers as it describes', async (t) => {
  const validator = new Validator();
  t.same(await validator.validate(structuredClone(document)), { valid: true });
  t.equal(validator.version, '3.1');

  const ajv = new Ajv({ strict: false, validateFormats: false });
  const untested = new Set(
    Object.values(document.paths)
      .flatMap(Object.values)
      .map(({ operationId }) => operationId),
  );
  async function callAndValidate(line, body, headers) {
    const [method, url] = line.split(' ');
    const matchesUrl = (path) =>
      new RegExp(`^${path.replace(/\{\w+\}/g, '[^/]+')}$`).test(`/api/v1${url.split('?')[0]}`);
    const operation = Object.entries(document.paths).find(
      ([path, item]) => matchesUrl(path) && item[method.toLowerCase()],
    )[1][method.toLowerCase()];
    const answer = await api(line, body, headers);
    const { content } = operation.responses[answer.status] ?? (url === '/claims' ? operation.responses.default : {});
    const schema = content?.['application/json']?.schema;
    t.ok(
      content && (!schema || ajv.validate({ ...schema, components: document.components }, answer.body)),
      `${line}: ${answer.status} ${ajv.errorsText()}`,
    );
    untested.delete(operation.operationId);
    return answer.body;
  }
  const calls = [
    ['POST /sites', { name: 'trial', ...page('one') }],
    ['PUT /sites/trial', page('two')],
    ['PATCH /sites/trial', page('a', 'a.txt')],
    ['PUT /sites/trial/files/b.txt', Buffer.from('b')],
    ['DELETE /sites/trial/files/b.txt'],
    ['POST /sites/trial/missing', { files: [{ path: 'c', hash: sha256('c') }] }],
    [`PUT /uploads/${sha256('c')}`, Buffer.from('c')],
    ['POST /sites/trial/releases'],
    ['POST /sites/trial/rollback', { release: 3 }],
    ['POST /sites/trial/fork', { to: 'twin' }],
    ['PATCH /sites/trial/settings', { spa: true, labels: ['a', 'b'] }],
    ['PATCH /sites/trial/env', { A: 'one two' }],
    ['POST /claims', { token: 'none' }],
    ...['sites/trial', 'machines/box'].map((each, n) => [`POST /${each}/domains`, { host: `n${n}.example.test` }]),
    ...[
      '/sites',
      '/sites/trial',
      '/sites/trial/files',
      '/sites/trial/files/a.txt',
      '/sites/trial/archive',
      '/sites/trial/releases',
    ].map((path) => [`GET ${path}`]),
    ...[
      '/sites/trial/logs',
      `/uploads/${sha256('c')}`,
      '/machines',
      '/machines/box',
      '/domains',
      '/keys',
      '/tokens',
      '/usage',
      '/whoami',
    ].map((path) => [`GET ${path}`]),
    ...['sites/trial', 'machines/box'].flatMap((each, n) => [
      [`POST /${each}/domains/verify`],
      [`DELETE /${each}/domains/n${n}.example.test`],
    ]),
    ['POST /machines', { name: 'spare' }],
    ['POST /machines/spare/restart'],
    ['POST /machines/spare/stop'],
    ['PATCH /machines/spare', { cpus: 1 }],
    ['POST /machines/spare/start'],
    ['POST /machines/spare/exec', { command: 'true' }],
    ['DELETE /machines/spare'],
    ['DELETE /sites/trial'],
    ['POST /reports', { url: 'twin.localhost', reason: 'A trial' }],
  ];
  for (const call of calls) await callAndValidate(...call);
  await callAndValidate(`DELETE /tokens/${(await callAndValidate('POST /tokens', { scopes: ['read'] })).id}`);
  await callAndValidate('GET /sites/blog/stats');
  await callAndValidate('POST /device/token', { deviceCode: (await callAndValidate('POST /device', {})).deviceCode });
  await callAndValidate(
    `GET /operations/${(await callAndValidate('POST /exec', 'ssh box sleep 1', { prefer: 'respond-async' })).id}`,
  );
  t.same([...untested], []);
});

t.test("the guides list every route, and reflect this server's settings", async (t) => {
  const [guide, skill] = [await server.text('', '/llms.txt'), await server.text('', '/skill/SKILL.md')];
  const reference = (await server.get('', '/api', { headers: { accept: 'text/html' } })).text;
  for (const text of [guide, skill, reference])
    t.same(
      Object.keys(document.paths).filter((path) => !text.includes(path)),
      [],
    );
  t.match(skill, /^---\nname: berth\ndescription: .+\n---\n/);
  t.match(guide, /does not take sites without an account/);
  t.notMatch(skill, '{{');
  t.match(await apiOf(server)('POST /sites', page('x')), { status: 401, headers: { 'www-authenticate': /Bearer/ } });
});

t.test('exec runs a command line, and all errors have the same shape', async (t) => {
  t.hasStrict(await api.must('POST /exec', 'whoami\r\n'), { handle: 'operator', admin: false });
  t.same(await api.must('POST /exec', { command: "ssh box 'cat; echo no >&2; exit 3'", stdin: 'in' }), {
    status: 3,
    stdout: 'in',
    stderr: 'no\n',
  });
  const failures = [
    [['POST /exec', 'lss'], 400, /no command/],
    [['POST /exec', 'rm blog'], 400, /removes blog/],
    [['POST /exec', 'logs blog -f'], 400, /cannot be followed/],
    [['POST /exec', 'x'.repeat(1.1e6)], 413, /larger than/],
    [['GET /sites/blog/files?relaese=1'], 400, /no parameter 'relaese'/],
    [['GET /sites/a%00b'], 400, /has an invalid value/],
    [['PUT /sites/blog', { name: 'other', ...page('x') }], 400, /does not agree/],
    [['POST /machines', { cpus: 'many' }], 400, /'cpus' must be a whole number/],
    [['DELETE /machines/blog'], 404, /not a machine/],
    [['DELETE /sites/box'], 404, /not a site/],
    [['POST /sites/blog'], 405, /does not take POST/],
    [['GET /nothing'], 404, /no such route/],
  ];
  for (const [call, status, message] of failures) {
    const answer = await api(...call);
    t.match(
      answer,
      { status, message, body: { error: { code: String, fix: String, requestId: answer.headers['x-request-id'] } } },
      call[0],
    );
  }
});

t.test('a token can do only what its scopes allow, and nothing that requires an SSH key', async (t) => {
  const tokens = Object.fromEntries(
    await Promise.all(
      ['read', 'deploy', 'machines', 'llm'].map(async (scope) => [
        scope,
        await apiAs(server, alice, `--scope ${scope}`),
      ]),
    ),
  );
  const requiredScopes = {
    'show blog': 'read',
    'cat blog index.html': 'read',
    'env ls blog': 'deploy',
    'set blog spa=false': 'deploy',
    'set box llm=on': 'machines',
    'ssh box true': 'machines',
    'new --repo blog': 'both',
    'run --app blog true': 'both',
  };
  for (const [line, scope] of Object.entries(requiredScopes)) {
    const statuses = await Promise.all(
      Object.values(tokens).map(async (each) => (await each('POST /exec', line)).status),
    );
    t.same(
      statuses,
      Object.keys(tokens).map((each) => (each === scope ? 200 : 403)),
      line,
    );
  }
  for (const line of ['key add', 'login', 'admin invite', 'handle other', 'share add blog someone', 'budget rm'])
    t.match(await api('POST /exec', line), { status: 403, message: /No token can run/ }, line);
  t.same(
    createCommandTable({}).filter(({ role, scope }) => role === 'admin' && scope !== 'key'),
    [],
  );
});

t.test('a token cannot create a broader one, and revoking it revokes the tokens that it created', async (t) => {
  await Promise.all(['granted', 'withheld'].map((name) => api.must(`PUT /sites/${name}`, page(name))));
  const parent = await apiAs(server, alice, '--scope read,deploy,llm --expires 1h');
  for (const scope of ['machines', 'llm']) t.equal((await parent('POST /tokens', { scope })).status, 403, scope);
  const created = await parent.must('POST /tokens', { scope: 'read,deploy', app: 'granted', expires: '300d' });
  t.ok(Date.parse(created.expiresAt) <= Date.now() + 3.6e6);

  const child = apiOf(server, created.token);
  await must(alice.ssh('', { input: 'share private granted\nshare private withheld\n' }));
  await child.must('PATCH /sites/granted', page('by the child'));
  const statusOf = async (name) =>
    (await server.get(name, '/', { headers: { authorization: `Bearer ${created.token}` } })).status;
  t.same([await statusOf('granted'), await statusOf('withheld')], [200, 404]);
  for (const call of [
    ['PUT /sites/withheld', page('x')],
    ['POST /sites', page('x')],
    ['DELETE /sites/granted'],
    ['POST /tokens', { app: 'withheld' }],
    ['GET /tokens'],
  ])
    t.equal((await child(...call)).status, 403, call[0]);
  const { token: id } = await parent.must('GET /whoami');
  t.equal((await child(`DELETE /tokens/${id}`)).status, 403);
  const grandchild = await child.must('POST /tokens', {});
  t.match(grandchild, { app: 'granted' });
  await parent.must(`DELETE /tokens/${id}`);
  t.equal((await apiOf(server, grandchild.token)('GET /whoami')).status, 401);
});

t.test('a write with an Idempotency-Key runs once, even if repeated in parallel or after a restart', async (t) => {
  const key = { 'idempotency-key': 'one' };
  t.equal((await api('POST /sites', page('x', '../x'), key)).status, 400, 'a failure does not use the key up');
  const answers = await Promise.all([1, 2, 3].map(() => api('POST /sites', page('once'), key)));
  t.equal(new Set(answers.map(({ status, text }) => `${status} ${text}`)).size, 1);
  t.equal(answers.filter(({ headers }) => headers['idempotent-replayed']).length, 2);
  t.match(await api('POST /sites', page('twice'), key), { status: 422, code: 'key_reused' });
  t.not(
    (await (await apiAs(server, alice)).must('POST /sites', page('once'), key)).name,
    answers[0].body.name,
    'each token has its own keys',
  );

  const interrupted = await api.must('POST /exec', 'ssh box sleep 300', { prefer: 'respond-async' });
  await server.stop('SIGKILL');
  await server.start();
  t.match(await api('POST /sites', page('once'), key), { status: 201, body: { name: answers[0].body.name } });
  t.match(await api.must(`GET /operations/${interrupted.id}`), { state: 'failed', error: { code: 'interrupted' } });
});

t.test('a long operation answers 202, only its own token can poll it, and revoking that token ends it', async (t) => {
  const files = {
    'berth.json': JSON.stringify({
      build: 'echo building; sleep 1; mkdir out; echo built >out/index.html',
      output: 'out',
    }),
  };
  const accepted = await api('PUT /sites/slow', { files }, { prefer: 'wait=0' });
  t.match(accepted, { status: 202, body: { state: 'running' }, headers: { location: accepted.body.url } });
  const other = await apiAs(server, alice);
  t.equal((await other(`GET /operations/${accepted.body.id}`)).status, 404);
  t.match(await api.must(`GET /operations/${accepted.body.id}`, undefined, { prefer: 'wait=300' }), {
    state: 'succeeded',
    result: { name: 'slow', release: 1 },
  });
  t.equal(await server.text('slow'), 'built\n');

  const running = other('POST /exec', "ssh box 'touch /tmp/in; sleep 300'", { prefer: 'wait=300' });
  await until(async () => (await api.must('POST /exec', 'ssh box test -e /tmp/in')).status === 0);
  await must(alice.ssh(`token rm ${(await other.must('GET /whoami')).token} --yes`));
  t.match(await running, { status: 403, code: 'revoked' });
});

t.test('a token that is revoked while its request is arriving runs nothing', async (t) => {
  const { id, token } = await alice.json('token create --scope deploy');
  const request = server.open('', '/api/v1/exec', { method: 'POST', headers: { authorization: `Bearer ${token}` } });
  request.write(' ');
  await must(alice.ssh(`token rm ${id} --yes`));
  const [response] = await once(request.end('rm blog --yes'), 'response');
  t.match(response.resume().statusCode, /^40[13]$/);
  t.equal((await api('GET /sites/blog')).status, 200);
});

t.test('the responses stored for idempotency keys are limited in size for each account', async (t) => {
  for (const key of ['a', 'b', 'c'])
    await api.must('POST /exec', "ssh box 'yes x | head -c 140000'", { 'idempotency-key': key });
  t.same(await server.sql('select key from operations order by key'), [{ key: 'b' }, { key: 'c' }]);
});

t.test('pagination skips and repeats nothing while a list changes, and calls are rate limited', async (t) => {
  const bob = await createUser(server, 'bob');
  await must(bob.ssh('', { input: [...'bcdef'].map((name) => `create ${name}-site\n`).join('') }));
  const bobApi = await apiAs(server, bob);
  const first = await bobApi('GET /sites?limit=2');
  await must(bob.ssh('', { input: 'rm c-site --yes\ncreate a-site\n' }));
  const second = await bobApi(`GET /sites?limit=3&cursor=${first.body.nextCursor}`);
  t.same(
    [...first.body.items, ...second.body.items].map(({ name }) => name[0]),
    [...'bcdef'],
  );
  t.hasStrict(second, {
    body: { nextCursor: null },
    headers: { 'ratelimit-limit': '400', 'ratelimit-remaining': '398' },
  });

  const burst = () =>
    Promise.all(
      Array.from(
        { length: 20 },
        async () =>
          await server.get('', '/api/v1/whoami', {
            secure: false,
            headers: { authorization: `Bearer ${bobApi.token}` },
          }),
      ),
    );
  t.match(await until(async () => (await burst()).find(({ status }) => status === 429)), {
    headers: { 'retry-after': /^\d+$/ },
  });
  t.equal((await api('GET /whoami')).status, 200, 'another account is not limited');
  t.same(server.errors(), []);
});
