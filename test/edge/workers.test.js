import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Agent } from 'node:http';
import { connect } from 'node:tls';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { descendants, readIfThere } from '../support/processes.js';
import { must, run, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin } from '../support/user.js';

const WORKERS = 3;
const server = await startServer(t, { BERTH_WORKERS: `${WORKERS}`, BERTH_OPENAI_KEY: 'sk-hush' });
const user = await createAdmin(server);
await user.site('home', { 'index.html': 'v0' });
const workers = () =>
  descendants(server.pid).filter((pid) => readIfThere(`/proc/${pid}/cmdline`).includes('workers/main.js'));

/**
 * Returns the distinct responses from all workers, and warms their caches. Each request opens a new connection, which
 * goes to the next worker.
 */
async function askAllWorkers(name, path = '/', options = {}) {
  const answers = new Set();
  for (let count = 0; count < 3 * WORKERS; count++) {
    const { status, text } = await server.get(name, path, options);
    answers.add(status === 200 ? text.slice(0, 20) : status);
  }
  return [...answers];
}

t.test("a worker answers a repeated request without the server, and has none of the server's secrets", async (t) => {
  t.same(await askAllWorkers('home', '/', { secure: false }), ['v0']);
  const agent = new Agent({ keepAlive: true });
  t.teardown(() => agent.destroy());
  await server.get('home', '/', { secure: false, agent });
  process.kill(server.pid, 'SIGSTOP');
  const answer = await server
    .get('home', '/', { secure: false, agent })
    .finally(() => process.kill(server.pid, 'SIGCONT'));
  t.equal(answer.text, 'v0');
  t.equal(workers().length, WORKERS);
  for (const pid of workers()) t.notMatch(readIfThere(`/proc/${pid}/environ`), 'BERTH');
});

t.test('a push, a rollback or a change of access reaches every worker before the command returns', async (t) => {
  const site = await user.site('blog', { 'index.html': 'v0' });
  await askAllWorkers('blog');
  for (const version of ['v1', 'v2']) {
    await must(site.deploy({ 'index.html': version }));
    t.same(await askAllWorkers('blog'), [version]);
  }
  for (const [line, answer] of [
    ['rollback blog', 'v1'],
    ['share private blog', 404],
    ['share public blog', 'v1'],
    ['rename blog other', 404],
    ['rename other blog', 'v1'],
  ]) {
    await must(user.ssh(line));
    t.same(await askAllWorkers('blog', '/', { secure: false }), [answer], line);
  }
});

t.test('revoking access waits for every worker, and replaces one that never answers', async (t) => {
  await user.site('revoked', { 'index.html': 'v1' });
  await askAllWorkers('revoked');
  const [frozen] = workers();
  process.kill(frozen, 'SIGSTOP');
  await must(user.ssh('share private revoked'));
  t.notOk(workers().includes(frozen));
  t.same(await askAllWorkers('revoked'), [404]);
  await until(() => workers().length === WORKERS);
  await must(user.ssh('share public revoked'));
  t.same(await askAllWorkers('revoked'), ['v1']);
});

t.test('a download from a worker is complete, and is cut off when the site becomes private', async (t) => {
  const large = randomBytes(30e6);
  await user.site('download', { 'index.html': 'v0', 'large.bin': large });
  await askAllWorkers('download', '/large.bin', { method: 'HEAD' });
  t.ok((await server.get('download', '/large.bin')).bytes.equals(large));
  const [response] = await once(server.open('download', '/large.bin').end(), 'response');
  await must(user.ssh('share private download'));
  await t.rejects(response.toArray());
});

t.test("the server sees the visitor's own address and scheme, whatever the visitor claims", async (t) => {
  const { token } = await apiAs(server, user);
  const headers = {
    authorization: `Bearer ${token}`,
    'content-type': 'text/html',
    'x-berth-arrival': '0 https 10.1.2.3',
  };
  const sent = await server.get('', '/api/v1/sites/sent', {
    method: 'PUT',
    body: 'sent',
    headers,
    localAddress: '127.0.0.9',
  });
  t.equal(sent.status, 201);
  t.equal((await user.json('audit'))[0].address, '127.0.0.9');
  const url = `https://sent.localhost:${server.ports.https}`;
  t.equal(
    await must(run('curl', ['-sS', '--cacert', `${server.data}/ca.pem`, '-w', ' %{http_version}', url])),
    'sent 2',
  );
});

t.test('any worker can resume a TLS session, and the status counts the connections of all workers', async (t) => {
  const target = { host: '127.0.0.1', port: server.ports.https, servername: 'home.localhost', ca: server.ca };
  const sockets = [connect(target).resume()];
  t.teardown(() => sockets.map((socket) => socket.destroy()));
  const [session] = await once(sockets[0], 'session');
  while (sockets.length < WORKERS) {
    sockets.push(connect({ ...target, session }));
    await once(sockets.at(-1), 'secureConnect');
    t.ok(sockets.at(-1).isSessionReused());
  }
  await until(async () => (await user.json('admin status')).connections.http.open === WORKERS);
});

t.test('workers exit when the server is stopped or killed', async (t) => {
  for (const signal of ['SIGKILL', 'SIGTERM']) {
    const before = workers();
    await server.stop(signal);
    t.ok(await until(() => before.every((pid) => !readIfThere(`/proc/${pid}/cmdline`))), signal);
    await server.start();
  }
});
