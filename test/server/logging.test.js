import t from 'tap';
import { apiAs, apiOf, page } from '../support/api.js';
import { createVisitor } from '../support/gate.js';
import { startLlmServer } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { berth } from '../support/server.js';
import { createUser } from '../support/user.js';
import { VENDOR_KEY } from '../support/vendor.js';
import { scrape } from './scrape.js';

const UUID = /[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}/;
const { server, admin, customer } = await startLlmServer(t, { BERTH_LOG_LEVEL: 'debug' });
const BARE = `https://localhost:${server.ports.https}`;

/** Creates a user with an API token and a site named after them. `identity` is how the log names them. */
async function createTenant(handle) {
  const user = await createUser(server, handle);
  const site = await user.site(handle, { 'index.html': 'Hello' });
  const identity = { account: handle, key: user.key.fingerprint, address: '127.0.0.1' };
  return { user, site, api: await apiAs(server, user), identity };
}

const log = () =>
  server.running
    .stderr()
    .split('\n')
    .slice(0, -1)
    .filter((line) => line.startsWith('{'))
    .map((line) => JSON.parse(line));
const untilLogged = (fields) =>
  until(
    () => log().findLast((line) => Object.entries(fields).every(([name, value]) => line[name] === value)),
    JSON.stringify(fields),
  );

function callTool(api, name, input) {
  const headers = {
    authorization: `Bearer ${api.token}`,
    'content-type': 'application/json',
    accept: 'application/json, text/event-stream',
  };
  const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'tools/call', params: { name, arguments: input } });
  return server.get('', '/mcp', { method: 'POST', headers, body });
}

t.test('a push, a command and an API call each log one line with the caller, the action and the outcome', async (t) => {
  const { user, api, identity } = await createTenant('alice');
  const push = await untilLogged({ command: 'git push', key: identity.key });
  t.match(push, {
    level: 'info',
    msg: 'command',
    door: 'ssh',
    ...identity,
    outcome: 'ok',
    ms: Number,
    requestId: UUID,
  });
  t.match(await untilLogged({ msg: 'deploy', name: 'alice' }), {
    requestId: push.requestId,
    name: 'alice',
    release: 1,
    outcome: 'ok',
  });

  await user.ssh('', { input: 'releases alice\nreleases nothing\nnonsense\n' });
  t.match(await untilLogged({ outcome: 'usage', key: identity.key }), { command: undefined });
  const lines = log().filter(({ command, key }) => command === 'releases' && key === identity.key);
  t.match(
    lines,
    noExtraItems([
      { ...identity, outcome: 'ok' },
      { ...identity, outcome: 'not_found' },
    ]),
  );
  t.equal(new Set(lines.map(({ requestId }) => requestId)).size, 2);
  t.equal(lines.length, 2);

  const { requestId } = (await api('GET /sites/nothing')).body.error;
  const call = { method: 'GET', route: '/api/v1/sites/:name', status: 404, outcome: 'not_found', tokenId: String };
  t.match(await untilLogged({ requestId, msg: 'api call' }), { level: 'info', ...identity, ...call });
  t.match(await untilLogged({ requestId, msg: 'command' }), { door: 'api', command: 'show' });
});

t.test('an unexpected failure shows a request id, under which the log has the cause', async (t) => {
  const { user, site, api, identity } = await createTenant('bob');
  await server.sql('alter table releases rename to elsewhere');
  await site.commit({ 'index.html': 'Again' });
  const [command, push, call] = [await user.ssh('releases bob'), await site.push(), await api('GET /sites/bob')];
  await server.sql('alter table elsewhere rename to releases');

  t.match(call.body.error.fix, call.body.error.requestId);
  for (const shown of [command.stderr, push.stderr, call.text]) {
    const [requestId] = UUID.exec(shown);
    t.notMatch(shown, 'relation');
    t.match(await untilLogged({ requestId, level: 'error' }), { err: { stack: /relation "releases" does not exist/ } });
    t.match(await untilLogged({ requestId, msg: 'command' }), { ...identity, outcome: /internal|failed/ });
  }
});

t.test('a change through any interface is in the audit trail, with its key and address', async (t) => {
  const { user, api, identity } = await createTenant('carol');
  await api.must('PUT /sites/by-api', page('x'));
  await callTool(api, 'publish', { name: 'by-mcp', ...page('x') });
  const browser = await createVisitor(server).signIn(user);
  const post = (path, form) => browser.go(BARE + path, { form, stay: true, headers: { origin: BARE } });
  await post('/', { _command: 'rename', name: 'by-api', to: 'by-form' });
  await post('/logout', {});
  await must(berth(['recover', 'carol'], server.env));

  const trail = await user.json('audit');
  const entry = (action, target = '') =>
    trail.findLast((each) => each.action === action && each.target.includes(target));
  const expected = { fingerprint: identity.key, address: '127.0.0.1', outcome: 'ok' };
  const changes = [['push', 'carol'], ['token create'], ['publish', 'by-api'], ['publish', 'by-mcp'], ['rename']];
  for (const change of [...changes, ['sign-in'], ['sign-out']]) t.match(entry(...change), expected, change.join(' '));
  t.match(entry('recover'), { handle: '(host)' });
  t.match(await untilLogged({ door: 'mcp', key: identity.key }), { ...identity, command: 'publish' });
  t.match(await untilLogged({ door: 'dashboard' }), { ...identity, command: 'rename' });
});

t.test('no secret reaches the log, even at the debug level', async (t) => {
  const { user, api } = await createTenant('dave');
  const secret = (name) => `hush-${name}-0123456789`;
  const script = [
    `env set dave KEY=${secret('variable')}`,
    `env set dave ${secret('no-equals')}`,
    `share password dave ${secret('argument')}`,
    secret('command'),
    `token rm ${api.token} --yes`,
  ];
  await user.ssh('', { input: `${script.join('\n')}\n` });
  await must(user.ssh('share password dave', { input: `${secret('password')}\n` }));
  await must(user.ssh('env import dave', { input: `KEY=${secret('imported')}\n` }));
  await api.must('POST /exec', `env set dave KEY=${secret('exec')}`);
  await api(`GET /sites/${secret('path')}?key=${secret('query')}`);
  await api(`GET /${secret('no-route')}`);
  await apiOf(server, secret('bearer'))('GET /sites');
  await callTool(api, 'publish', { name: 'with-secret', ...page(secret('content')) });
  await user.git(['ls-remote', user.remote(secret('remote'))]);

  const { url: link } = await user.json('share link dave');
  const { url: login } = await user.json('login');
  for (const url of [link, login]) await createVisitor(server).go(url, { stay: true });
  const { code } = await admin.json('admin invite');
  const guest = await createUser(server, 'guest');
  await guest.join(secret('code'));
  await must(guest.join(`${code} guest`));
  const { deviceCode } = await apiOf(server).must('POST /device', {});
  await apiOf(server).must('POST /device/token', { deviceCode });
  const { token } = await admin.json('token create --scope metrics');
  await scrape(server, token);
  const payer = await customer();
  t.equal((await payer.call('chat', { messages: [{ role: 'user', content: secret('prompt') }] })).status, 200);
  const refused = await payer.call('chat', { model: secret('model') });
  await untilLogged({ msg: 'llm call', outcome: 'refused', requestId: refused.headers['x-request-id'] });

  const inLinks = [link, login].map((url) => url.slice(-30));
  const secrets = ['hush-', api.token, token, payer.token, code, deviceCode, server.adminCode, VENDOR_KEY, ...inLinks];
  t.same(
    secrets.filter((each) => server.running.stderr().includes(each)),
    [],
  );
});
