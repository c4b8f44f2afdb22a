import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import ssh2 from 'ssh2';
import t from 'tap';
import { holdDeployLock } from '../support/hold.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser, makeKey } from '../support/user.js';
import { connectHttp2, connectTcp } from './connections.js';
import { refusalCount, scrape } from './scrape.js';

const PROXY = '127.0.0.200';

/** This server has no short timeouts, so that tests can hold connections open. */
const server = await startServer(t, {
  BERTH_SIGNUP: 'invite',
  BERTH_TRUSTED_PROXIES: PROXY,
  BERTH_LIMIT_HTTP_CONNECTIONS: '12',
  BERTH_LIMIT_HTTP_ADDRESS_CONNECTIONS: '4',
  BERTH_LIMIT_TLS_HANDSHAKES: '2',
  BERTH_LIMIT_TLS_HANDSHAKE_TIME: '5m',
  BERTH_LIMIT_HTTP_HEADERS: '2000',
  BERTH_LIMIT_HTTP_STREAMS: '7',
  BERTH_LIMIT_SSH_FAILURES: '2',
  BERTH_LIMIT_SSH_ATTEMPTS: '6',
  BERTH_LIMIT_SSH_CHANNELS: '2',
  BERTH_LIMIT_DEPLOY_QUEUE: '1',
});
const admin = await createAdmin(server);
const { token } = await admin.json('token create --scope metrics');
const metrics = () => scrape(server, token);
const healthFrom = (localAddress, secure = true) => server.get('', '/healthz', { localAddress, secure });

/** Opens `amount` connections. Resolves once the server has answered on each, and so has counted it. */
async function holdOpen(t, amount, address) {
  const sockets = Array.from({ length: amount }, () => connectTcp(t, server.ports.http, address));
  for (const socket of sockets) socket.write('GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n');
  const answers = await Promise.all(sockets.map((socket) => once(socket, 'data')));
  if (answers.some(([bytes]) => !`${bytes}`.startsWith('HTTP/1.1 200'))) throw new Error(`Refused: ${answers}`);
  return sockets;
}

// Connections that an earlier test closed count against the limits until the server notices.
t.beforeEach(() => until(async () => (await admin.json('admin status')).connections.http.open === 0));

t.test('an address with too many connections gets 429, and other addresses are served', async (t) => {
  const [first] = await holdOpen(t, 4, '127.0.0.2');
  for (const secure of [false, true])
    t.match(await healthFrom('127.0.0.2', secure), {
      status: 429,
      headers: { 'retry-after': '5' },
      text: /4 connections open/,
    });
  const [headers] = await once(connectHttp2(t, server, '127.0.0.2').request().end(), 'response');
  t.equal(headers[':status'], 429);
  t.equal((await healthFrom('127.0.0.3')).status, 200);
  t.equal(refusalCount(await metrics(), 'httpAddressConnections'), 3);

  first.destroy();
  await until(async () => (await healthFrom('127.0.0.2', false)).status === 200);
});

t.test("a trusted proxy is exempt from the per-address limit, but not from the server's total", async (t) => {
  await holdOpen(t, 12, PROXY);
  t.match(await healthFrom(PROXY, false), { status: 503, text: /The server is full/ });
  t.equal((await healthFrom('127.0.0.4')).status, 503);
  t.match(await admin.json('admin status'), {
    connections: { http: { open: 12, limit: 12 } },
    refusals: { httpConnections: 2 },
  });
});

t.test('unfinished handshakes are limited for each address, and finished ones do not count', async (t) => {
  for (let count = 0; count < 3; count++) await once(connectHttp2(t, server, '127.0.0.5'), 'remoteSettings');

  const silent = [1, 2, 3].map(() => connectTcp(t, server.ports.https, '127.0.0.6'));
  t.equal(await Promise.race(silent.map(({ received }) => received)), '');
  await t.rejects(healthFrom('127.0.0.6'));
  t.equal(refusalCount(await metrics(), 'tlsHandshakes'), 2);
  for (const socket of silent) socket.destroy();
  await until(() => healthFrom('127.0.0.6').catch(() => false));
});

t.test('header size and HTTP/2 streams follow their configured limits', async (t) => {
  const sized = (length, secure) => server.get('', '/healthz', { secure, headers: { pad: 'x'.repeat(length) } });
  for (const secure of [false, true])
    t.same([(await sized(1800, secure)).status, (await sized(2001, secure)).status], [200, 431]);
  t.equal(refusalCount(await metrics(), 'httpHeaders'), 2);

  const client = connectHttp2(t, server, '127.0.0.7');
  t.match(await once(client, 'remoteSettings'), noExtraItems([{ maxConcurrentStreams: 7 }]));
  await once(client.request({ ':path': '/healthz' }).end(), 'response');
  await t.rejects(once(client.request({ ':path': '/healthz', pad: 'x'.repeat(2001) }).end(), 'response'));
});

t.test('an address that keeps failing to sign in is blocked, and an agent with many keys is not', async (t) => {
  const strangers = await Promise.all([1, 2, 3, 4, 5, 6].map(() => makeKey()));
  const withKeys = async (keys, address) =>
    (await createUser(server, 'git', keys)).ssh('whoami', { options: ['-b', address] });
  for (let round = 0; round < 3; round++)
    t.match(await withKeys([...strangers.slice(0, 3), admin.key], '127.0.0.8'), { status: 0, stdout: 'operator' });

  t.match(await withKeys(strangers.slice(0, 3), '127.0.0.9'), { status: 255, stderr: 'Permission denied' });
  t.match(await withKeys(strangers, '127.0.0.9'), { status: 255, stderr: 'Too many keys were offered' });
  await until(async () => (await metrics())['berth_connections{protocol="ssh"}'] === 0);
  t.match(await withKeys([admin.key], '127.0.0.9'), { status: 255, stderr: /Too many failed sign-ins.*Try again in/ });
  t.equal((await withKeys([admin.key], '127.0.0.8')).status, 0);
  const all = await metrics();
  t.same([refusalCount(all, 'sshFailures'), refusalCount(all, 'sshAttempts')], [1, 1]);
});

t.test('the channels of one SSH connection are limited', async (t) => {
  const client = new ssh2.Client();
  t.teardown(() => client.end());
  const target = { host: '127.0.0.1', port: server.ports.ssh, username: 'git' };
  await once(client.connect({ ...target, privateKey: readFileSync(admin.key.file) }), 'ready');
  const shell = () => new Promise((resolve) => client.shell(false, (_, channel) => resolve(channel)));
  const [first, second, third] = [await shell(), await shell(), await shell()];
  t.same([first, second, third].map(Boolean), [true, true, false]);
  t.equal(refusalCount(await metrics(), 'sshChannels'), 1);
  await once(first.end().resume(), 'close');
  t.ok(await until(shell));
});

t.test("an app's deploy queue is limited, and other apps do not wait for it", async (t) => {
  await admin.site('queued', { 'index.html': 'x' });
  const lock = await holdDeployLock(server, 'queued');
  const waiting = admin.start('deploy queued');
  await until(() => waiting.stderr().includes('Waiting for'));
  t.match(await admin.ssh('deploy queued'), { status: 1, stderr: /1 deploy running or waiting.*deploy again/s });
  t.same((await admin.json('admin status')).queues.deploys, { running: 0, waiting: 1 });
  await admin.site('other', { 'index.html': 'x' });
  await lock.release();
  await must(waiting.done);
  t.same((await admin.json('admin status')).queues.deploys, { running: 0, waiting: 0 });
});

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
