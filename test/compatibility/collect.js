// Collects what users and their programs rely on, as flat lists of names. It asks only through the program, ssh, HTTP,
// MCP and one generated table, so that it holds however the source is laid out. It keeps no prose, which is free to change.
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Client } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import { apiOf, page, sha256 } from '../support/api.js';
import { json, startAppServer, webApp } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { BODIES, startLlmServer } from '../support/llm.js';
import { BASE_ENV, must, ROOT, run, scratch, until } from '../support/run.js';
import { createUser, makeKey } from '../support/user.js';

const matches = (text, pattern) => [...text.matchAll(pattern)];
const within = (path, key) => (path ? `${path}.${key}` : key);
const prefixed = (prefix, entries) => entries.map((entry) => `${prefix} ${entry}`);

/** The path of every field in a JSON value, such as `domains[].host`. */
function fieldsOf(value, path = '') {
  if (Array.isArray(value)) return value.flatMap((item) => fieldsOf(item, `${path}[]`));
  if (value === null || typeof value !== 'object') return [];
  return Object.entries(value).flatMap(([key, inner]) => [within(path, key), ...fieldsOf(inner, within(path, key))]);
}

/** The same for a JSON schema, with each field's types and choices. References are followed, as their names can change. */
function schemaFields(schema, document, path = '') {
  if (schema.$ref) return schemaFields(document.components.schemas[schema.$ref.split('/').at(-1)], document, path);
  const {
    type = [],
    properties = {},
    additionalProperties,
    items,
    anyOf = [],
    oneOf = [],
    enum: choices = [],
  } = schema;
  const kinds = [type, choices.map(json), 'const' in schema ? json(schema.const) : []].flat();
  const isVague = kinds.length + anyOf.length + oneOf.length === 0;
  return [
    ...(path ? (isVague ? [path] : kinds.map((kind) => `${path}: ${kind}`)) : []),
    ...Object.entries(properties).flatMap(([key, inner]) => schemaFields(inner, document, within(path, key))),
    ...(additionalProperties?.properties ? schemaFields(additionalProperties, document, within(path, '*')) : []),
    ...(items ? schemaFields(items, document, `${path}[]`) : []),
    ...[...anyOf, ...oneOf].flatMap((inner) => schemaFields(inner, document, path)),
  ];
}

/** Takes words such as `[TAG...]`. What may be left out or repeated has an entry of its own, so that allowing more passes. */
const argumentsOf = (words) =>
  words.flatMap((word, index) =>
    prefixed(`argument ${index + 1}`, [
      word.replace(/^[[<](.*)[\]>]$/, '$1').replace('...', ''),
      ...(word.startsWith('[') ? ['optional'] : []),
      ...(word.includes('...') ? ['repeats'] : []),
    ]),
  );

/** Takes text such as `-n, --lines N`, and gives the flag and its short alias. */
function flagsOf(text) {
  const [, short, long, value] = /^(?:(-\w), )?(--[\w-]+)( \S+)?/.exec(text) ?? [];
  return long ? [value ? `${long} VALUE` : long, ...(short ? [`${short} is ${long}`] : [])] : [];
}

async function sshCommands(admin) {
  return (await admin.json('help')).flatMap(({ name, synopsis, arguments: parameters }) => [
    name,
    ...prefixed(name, argumentsOf(synopsis.slice(name.length).split(' ').filter(Boolean))),
    ...parameters.flatMap((parameter) => prefixed(name, flagsOf(parameter.name))),
  ]);
}

async function programCommands(berth) {
  const flagsIn = (help) => matches(help, /^ {2}(-.*)/gm).flatMap(([, line]) => flagsOf(line));
  const top = await must(berth('--help'));
  const entries = flagsIn(top);
  for (const [, name] of matches(top.split(/^Commands:/m)[1], /^ {2}([a-z][\w-]*)/gm)) {
    if (name === 'help') continue;
    const help = await must(berth(name, '--help'));
    const words = matches(help.split('\n')[0], /<\S+>|\[(?!options)\S+\]/g).map(([word]) => word);
    entries.push(name, ...prefixed(name, [...argumentsOf(words), ...flagsIn(help)]));
  }
  return prefixed('berth', entries);
}

/** The program's help has flags and not variables, so these come from the table that is generated from the source. */
function settingsOf(root) {
  const table = readFileSync(join(root, 'docs/configuration.md'), 'utf8');
  return matches(table, /^\| `(BERTH_\w+)`/gm).map(([, name]) => name);
}

async function describedRoutes(server) {
  const document = JSON.parse(await server.text('', '/openapi.json'));
  const bodyFields = (content = {}) =>
    Object.entries(content).flatMap(([type, { schema }]) => {
      const fields = schemaFields(schema, document);
      return type === 'application/json' && fields.length > 0 ? fields : [type];
    });
  return Object.entries(document.paths).flatMap(([path, item]) =>
    Object.entries(item).flatMap(([method, { operationId, parameters = [], requestBody, responses }]) => {
      const route = `${method.toUpperCase()} ${path}`;
      const answers = Object.entries(responses).flatMap(([status, { content }]) => {
        // Every route has the same errors, and the same answer while it still runs, so their fields are listed once.
        const isShared = ['default', '202'].includes(status);
        const fields = prefixed(`${isShared ? 'any route' : route} answer ${status}`, bodyFields(content));
        return status === 'default' ? fields : [`${route} answer ${status}`, ...fields];
      });
      return [
        route,
        `${route} id ${operationId}`,
        ...parameters.filter((each) => each.in !== 'path').map((each) => `${route} ${each.in} ${each.name}`),
        ...prefixed(`${route} body`, bodyFields(requestBody?.content)),
        ...answers,
      ];
    }),
  );
}

/** Calls the routes that OpenAPI leaves out. Each entry has the status, which is what changes when a route goes. */
async function otherRoutes({ server, user, token, metricsToken }) {
  const entries = [];
  async function call(line, { site = '', body, shownAs = line, fields = true, bearer = token } = {}) {
    const [method, path] = line.split(' ');
    const headers = {
      authorization: `Bearer ${bearer}`,
      accept: 'application/json, text/event-stream',
      ...(body && { 'content-type': 'application/json' }),
    };
    const answer = await server.get(site, path, { method, headers, body: body && json(body) });
    const route = `${site && 'site '}${shownAs} answer ${answer.status}`;
    const hasFields = fields && answer.status < 300 && answer.headers['content-type']?.includes('json');
    entries.push(route, ...(hasFields ? prefixed(route, fieldsOf(JSON.parse(answer.text))) : []));
  }
  const pages =
    '/ /usage /account /audit /names/blog /api /api/v1 /llms.txt /skill/SKILL.md /report /login /login/status /healthz';
  for (const path of pages.split(' ')) await call(`GET ${path}`);
  await call('GET /openapi.json', { fields: false });
  await call('GET /berth.schema.json', { fields: false });
  await call('GET /metrics', { bearer: metricsToken });
  await call('POST /logout');
  await call('POST /mcp', { body: { jsonrpc: '2.0', id: 1, method: 'tools/list' }, fields: false });
  const link = new URL((await user.json('login')).url).pathname;
  for (const method of ['GET', 'POST']) await call(`${method} ${link}`, { shownAs: `${method} /login/link/{secret}` });

  // These answers are the vendor's, so their fields are not Berth's to keep.
  for (const [path, body] of Object.entries({
    'chat/completions': BODIES.chat,
    responses: BODIES.responses,
    embeddings: BODIES.responses,
    messages: BODIES.messages,
    'messages/count_tokens': BODIES.messages,
  }))
    await call(`POST /llm/v1/${path}`, { body, fields: false });
  await call('GET /llm/v1/models');

  const site = 'blog';
  await call('PUT /_berth/kv/note', { site, body: 1 });
  for (const path of ['kv/note', 'kv', 'stats', 'sign-in', 'report', 'enter'])
    await call(`GET /_berth/${path}`, { site });
  await call('DELETE /_berth/kv/note', { site });
  await call('POST /_berth/password', { site });
  await call('GET /_berth/proxy/outside', { site });
  await call('POST /_berth/proxy/ai/v1/chat/completions', { site, body: BODIES.chat, fields: false });
  const shared = new URL((await user.json('share link blog')).url).pathname;
  await call(`GET ${shared}`, { site, shownAs: 'GET /_berth/link/{secret}' });
  return entries;
}

/** `berth mcp` passes the server's tools on and adds its own, so it lists them all. */
async function mcpTools({ server, program, token }) {
  const client = new Client({ name: 'contract', version: '1' });
  const home = scratch();
  const env = { ...BASE_ENV, HOME: home, BERTH_SERVER: `http://localhost:${server.ports.http}`, BERTH_TOKEN: token };
  await client.connect(new StdioClientTransport({ command: process.execPath, args: [program, 'mcp'], cwd: home, env }));
  const { tools } = await client.listTools().finally(() => client.close());
  return tools.flatMap(({ name, inputSchema }) => [name, ...prefixed(name, schemaFields(inputSchema))]);
}

/** Only Berth's own are kept, since the rest depend on the version of Node. */
async function metricsOf(server, token) {
  const { text } = await server.get('', '/metrics', { headers: { authorization: `Bearer ${token}` } });
  return [
    ...matches(text, /^# TYPE (berth_\w+ \w+)/gm).map(([, described]) => described),
    ...matches(text, /^(berth_\w+)\{(.*)\}/gm).flatMap(([, name, labels]) =>
      matches(labels, /(\w+)="/g).map(([, label]) => `${name} label ${label}`),
    ),
  ];
}

/** Runs commands and keeps their results' fields. A failure is only noted, so that one run names all that has gone. */
function createResults(commands) {
  const names = commands.toSorted((a, b) => b.length - a.length);
  const results = { entries: [], failures: [] };
  results.of = (user, kind) => async (line, input) => {
    const name = names.find((each) => `${line} `.startsWith(`${each} `)) ?? line;
    const { status, stdout, stderr } = await user.ssh(`--json ${line}`, { input });
    if (status !== 0) return void results.failures.push(`${line}: ${stderr.trim()}`);
    const result = JSON.parse(stdout);
    results.entries.push(...prefixed(kind ? `${name} (${kind})` : name, fieldsOf(result)));
    return result;
  };
  return results;
}

/** Runs lines in order. One that reads standard input is given as `[line, input]`. */
async function runAll(ask, lines) {
  for (const line of lines) await ask(...[line].flat());
}

async function makeSite(ask, { user, dns, outside }) {
  const proxy = { outside: { url: outside }, ai: { llm: true } };
  await user.site('blog', { 'index.html': 'One', 'berth.json': json({ proxy }) });
  await runAll(ask, [
    ['patch blog --as more.html', 'More'],
    'deploy blog',
    'deploy blog --cancel',
    'rollback blog',
    'set blog kv=on kv-read=visitors kv-write=deployers proxy=on stats=on labels=one expires=never downloads=off',
    'set blog spa=false viewer=false previews=false llm=on llm-builds=off llm-previews=off',
    'kv set blog first 1',
    ['proxy secret set blog KEY --host api.example.test', 'a-secret-value'],
    'env set blog A=1 --no-deploy',
    ['env import blog - --no-deploy', 'B=2\n'],
    'budget set --machine blog --daily 1',
    'share add blog operator',
    [`upload put ${sha256('piece')} 5`, 'piece'],
    `upload status ${sha256('piece')}`,
    ['upload check blog', json({ files: [{ path: 'a', hash: sha256('other'), size: 5 }] })],
  ]);
  dns.follow((await ask('domain add blog blog.example.test')) ?? []);
  await ask('domain verify blog');
}

async function useAccount(ask, { server, user, outside }) {
  const second = await createUser(server, 'git', [await makeKey()]);
  await must(second.join((await ask('key add --label second'))?.code));
  const hook = await ask(`webhook add ${outside} --events budget`);
  await ask(`webhook test ${hook?.id}`);
  const deliveries = await ask('webhook log');
  const token = await ask('token create');
  const link = await ask('share link blog');
  const anonymous = await apiOf(server).must('POST /sites', page('Nobody'));
  await ask(`login ${(await apiOf(server).must('POST /device', {})).userCode} --yes`);
  await until(async () => (await user.json('usage')).held === '0.00');
  await runAll(ask, [
    ...['help', 'limits', 'whoami', 'key ls', 'token ls', 'session ls', 'login', 'webhook ls', 'audit', 'ssh-config'],
    ...['usage', 'budget', 'llm models', ['llm key set openai', 'sk-of-my-own-0123456789'], 'llm key ls'],
    ...['ls', 'show blog', 'releases blog', 'logs blog', 'files blog', 'cat blog index.html', 'stats blog'],
    ...['kv ls blog', 'kv get blog first', 'proxy show blog', 'env ls blog', 'domain ls', 'share show blog'],
    ...['create spare', ['publish spare', '<h1>Spare</h1>'], 'fork spare copy', 'rename copy moved', 'rm moved --yes'],
    ...['share password spare', 'share private spare', 'share public spare', `claim ${anonymous.claimToken}`],
    ...[`webhook retry ${deliveries?.[0]?.id}`, `webhook rm ${hook?.id} --yes`, `token rm ${token?.id} --yes`],
    ...[`share revoke blog ${link?.id}`, 'share rm blog operator', 'share add spare operator'],
    ...['kv rm blog first', 'kv clear blog --yes', 'proxy secret rm blog KEY', 'env unset blog A --no-deploy'],
    ...['domain rm blog blog.example.test --yes', 'budget rm --machine blog', 'llm key rm openai'],
    ...['key rm second --yes', 'session rm all', 'handle alice'],
  ]);
}

/** Resolves to the names of the variables that an app is given. */
async function useMachines(results, { server, user }) {
  await runAll(results.of(user, 'machine'), [
    ...['new box --tag one', 'ls --kind machine', 'show box', 'ssh box true', 'tag box two', 'set box llm=off'],
    ...['share port box 8000', 'logs box', 'restart box', 'stop box', 'resize box --cpus 1'],
    ...['snapshot create box saved', 'snapshot ls', 'image ls', 'cp box twin', 'rm twin --yes', 'start box'],
    ...['snapshot rm saved --yes', 'run true'],
  ]);
  await user.site('shop', webApp('v1'));
  const variables = Object.keys(JSON.parse(await server.text('shop', '/env')));
  const ask = results.of(user, 'app');
  await runAll(ask, ['ls --kind app', 'show shop', 'ps shop', 'env set shop A=1', 'releases shop', 'scale shop web=1']);
  await runAll(ask, ['set shop sleep=off', 'stop shop']);
  return variables.filter((name) => /^(BERTH_|PORT$)/.test(name));
}

async function administer(ask, { server, outside }) {
  await apiOf(server).must('POST /reports', { url: 'https://spare.localhost', reason: 'A test' });
  for (const login of ['bob', 'carol']) await (await createUser(server, login)).json(`handle ${login}`);
  await ask('share leave spare');
  const lines = [
    ...['invite', 'accounts', 'lock bob', 'unlock bob', 'recover bob', 'delete bob --yes', 'audit', 'status', 'nodes'],
    ...['tier set large --machines 5', 'tier carol large', 'tier ls', 'df', 'prune', 'certificates'],
    ...['reports', 'dismiss spare', 'takedown spare', 'restore spare', 'credit carol 1', 'usage', 'price markup'],
    ...['price set other --provider openai --input 1 --output 1', 'price ls', 'price rm other'],
    ...[`provider add local --url ${outside} --no-key`, 'provider ls', 'provider rm local --yes'],
  ];
  await runAll(ask, prefixed('admin', lines));
}

/** Stands in for a webhook's receiver, and for the far end of a proxy route. */
async function startOutside(t) {
  const listener = createServer((request, response) => request.resume().on('end', () => response.end()));
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  listener.unref();
  t.teardown(() => listener.close().closeAllConnections());
  return `http://127.0.0.1:${listener.address().port}/`;
}

/**
 * Resolves to the `contract` of the build in `root`, as a sorted list for each kind of thing, and to the `failures` of
 * commands on the way. What it starts is stopped when `t` ends.
 */
export async function collectContract(t, root = ROOT) {
  const program = join(root, 'dist/cli/main.js');
  const dns = await startDns(t, { 'A localhost': ['127.0.0.1'] });
  const outside = await startOutside(t);
  const settings = {
    BERTH_DATA: join(scratch(), 'data'),
    BERTH_DNS_SERVERS: dns.address,
    BERTH_OUTBOUND_ALLOW: '127.0.0.1',
  };
  const [{ server, admin, customer }, programEntries] = await Promise.all([
    startLlmServer(t, settings, (t, all) => startAppServer(t, all, { command: [process.execPath, program, 'serve'] })),
    programCommands((...args) => run(process.execPath, [program, ...args])),
  ]);
  const user = await customer();
  const { token } = await user.json('token create --scope read,deploy,machines,llm');
  const { token: metricsToken } = await admin.json('token create --scope metrics');
  const scene = { server, program, user, token, metricsToken, dns, outside };
  const results = createResults((await admin.json('help')).map(({ name }) => name));

  await makeSite(results.of(user), scene);
  const routes = await otherRoutes(scene);
  await useAccount(results.of(user), scene);
  const [appVariables, mcp] = await Promise.all([useMachines(results, scene), mcpTools(scene)]);
  await administer(results.of(admin), scene);
  await results.of(user)('account delete --yes');

  const lists = {
    appVariables,
    berthJson: schemaFields(JSON.parse(await server.text('', '/berth.schema.json'))),
    commands: await sshCommands(admin),
    limits: (await admin.json('limits')).map(({ variable, name, unit }) => `${variable} ${name} ${unit}`),
    mcp,
    metrics: await metricsOf(server, metricsToken),
    openApi: await describedRoutes(server),
    otherRoutes: routes,
    program: programEntries,
    results: results.entries,
    settings: settingsOf(root),
  };
  const sorted = Object.entries(lists).map(([kind, entries]) => [kind, [...new Set(entries)].sort()]);
  return { contract: Object.fromEntries(sorted), failures: results.failures };
}
