import { join } from 'node:path';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import t from 'tap';
import { apiAs, page } from '../support/api.js';
import { startAppServer } from '../support/apps.js';
import { BASE_ENV, must, run, scratch, writeFiles } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t);
const alice = await createUser(server, 'alice');
const api = await apiAs(server, alice);
const HTTP_ORIGIN = `http://localhost:${server.ports.http}`;

// `berth mcp` uses the token that `berth login` saves.
const env = { HOME: scratch() };
await must(berth(['login', `localhost:${server.ports.ssh}`, '-F', alice.config], env));

async function connect(t, transport, options) {
  const client = new Client({ name: 'test', version: '1' }, options);
  await client.connect(transport);
  t.teardown(() => client.close());
  const callTool = async (name, input) => {
    const { isError, structuredContent } = await client.callTool({ name, arguments: input }, { timeout: 300_000 });
    return { isError, ...structuredContent };
  };
  return { callTool, tools: (await client.listTools()).tools };
}

const overHttp = (token) =>
  new StreamableHTTPClientTransport(new URL('/mcp', HTTP_ORIGIN), {
    requestInit: { headers: { authorization: `Bearer ${token}` } },
  });
const root = writeFiles(scratch(), { 'site/index.html': 'from disk', out: { link: scratch() } });
const TRANSPORTS = {
  http: () => [overHttp(api.token)],
  modern: () => [overHttp(api.token), { versionNegotiation: { mode: { pin: '2026-07-28' } } }],
  stdio: () => [
    new StdioClientTransport({
      command: process.execPath,
      args: [PROGRAM, 'mcp'],
      cwd: root,
      env: { ...BASE_ENV, ...env },
    }),
  ],
};

for (const [name, transport] of Object.entries(TRANSPORTS)) {
  t.test(`the official MCP client publishes, reads back, rolls back and runs a command: ${name}`, async (t) => {
    const { callTool, tools } = await connect(t, ...transport());
    t.match(await callTool('publish', { name, files: [{ path: 'index.html', content: 'one' }] }), {
      isError: false,
      url: `//${name}.`,
      release: 1,
    });
    t.match(await callTool('publish', { name, privat: true, files: [{ path: 'index.html', content: '' }] }), {
      isError: true,
    });
    await callTool('patch', { name, files: [{ path: 'index.html', content: 'two' }] });
    t.hasStrict(await callTool('read_file', { name, path: 'index.html' }), { content: 'two' });
    await callTool('rollback', { name });
    t.equal(await server.text(name), 'one');
    t.match(JSON.stringify(await callTool('logs', { name })), /Live at/);
    t.match(await callTool('patch', { name, ifMatch: '2', files: [{ path: 'a', content: '' }] }), {
      isError: true,
      error: { code: 'changed', fix: String },
    });

    const { name: machine } = await callTool('create_machine', {});
    t.match(await callTool('run_command', { name: machine, command: 'cat; whoami', stdin: 'I am ' }), {
      status: 0,
      stdout: 'I am root\n',
    });
    t.match(await callTool('delete_machine', { name }), { isError: true });
    t.match(await callTool('delete_machine', { name: machine }), { isError: false });
    t.equal(
      tools.some((tool) => tool.name === 'publish_folder'),
      name === 'stdio',
    );
    if (name !== 'stdio') return;
    t.equal(await server.text((await callTool('publish_folder', { path: 'site' })).name), 'from disk');
    for (const path of ['..', 'out'])
      t.match(await callTool('publish_folder', { path }), { isError: true, error: { code: 'forbidden' } }, path);
  });
}

t.test('MCP hides out-of-scope tools, flags destructive ones, and has none for keys or tokens', async (t) => {
  await api.must('PUT /sites/scoped', page('scoped'));
  const toolsFor = async (flags) => (await connect(t, overHttp((await apiAs(server, alice, flags)).token))).tools;
  const names = (tools) => tools.map(({ name }) => name).join(' ');
  const [readTools, allTools] = [await toolsFor('--scope read'), await toolsFor('--scope read,deploy,machines,llm')];
  t.equal(names(readTools), 'list list_files read_file list_releases logs');
  t.equal(names(await toolsFor('--scope machines')), 'create_machine run_command stop_machine delete_machine');
  t.equal(names(await toolsFor('--app scoped')), 'publish patch list list_files read_file list_releases logs rollback');
  t.equal(names(allTools.filter(({ annotations }) => annotations.readOnlyHint)), names(readTools));
  t.equal(
    names(allTools.filter(({ annotations }) => !annotations.destructiveHint)),
    `${names(readTools)} create_machine`,
  );
  t.notMatch(names(allTools), /key|token|exec|admin/);
  t.match(await server.get('', '/mcp', { method: 'POST', body: '{}' }), { status: 401 });
  t.same(server.errors(), []);
});

t.test('MCP works over HTTP/2, and every line of the server log is still JSON', async (t) => {
  const { token } = await alice.json('token create --scope read');
  const headers = `Authorization: Bearer ${token}\nContent-Type: application/json\nAccept: application/json, text/event-stream`;
  const flags = ['-sS', '--http2', '--cacert', join(server.data, 'ca.pem'), '-H', '@-', '-w', '%{http_version}'];
  const list = ['-d', '{"jsonrpc":"2.0","id":1,"method":"tools/list"}', `https://localhost:${server.ports.https}/mcp`];
  t.match(await must(run('curl', [...flags, ...list], { input: headers })), /"tools".*2$/s);
  await must(alice.ssh('whoami'));
  t.notMatch(server.running.stderr(), /^[^{\n]/m);
});
