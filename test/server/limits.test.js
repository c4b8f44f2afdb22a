import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http2 from 'node:http2';
import net from 'node:net';
import tls from 'node:tls';
import ssh2 from 'ssh2';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { holdDeployLock } from '../support/hold.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { PROGRAM, startServer } from '../support/server.js';
import { createAdmin, createUser, makeKey } from '../support/user.js';
import { scrape } from './scrape.js';

const PROXY = '127.0.0.200';
const LARGE_BYTES = 16e6;

/** Its limits on time are the usual ones, so that connections can be held open. */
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
const refusalsBy = (all, limit) => all[`berth_refusals_total{limit="${limit}"}`];
const from = (localAddress, secure = true) => server.get('', '/healthz', { localAddress, secure });

/** A TCP connection to a port of the server's. `heard` resolves, once it has closed, to all that came on it. */
function dial(t, port, localAddress) {
  return listening(t, net.connect({ host: '127.0.0.1', port, localAddress }));
}

function listening(t, socket) {
  let text = '';
  socket.on('error', () => {}).on('data', (chunk) => (text += chunk.toString('latin1')));
  t.teardown(() => socket.destroy());
  return Object.assign(socket, { heard: new Promise((resolve) => socket.on('close', () => resolve(text))) });
}

function session(t, { ports, ca }, localAddress, settings) {
  const target = { host: '127.0.0.1', port: ports.https, localAddress, ca, servername: 'localhost' };
  const createConnection = () => tls.connect({ ...target, ALPNProtocols: ['h2'] });
  const client = http2.connect(`https://localhost:${ports.https}`, { createConnection, settings });
  t.teardown(() => client.destroy());
  return client.on('error', () => {});
}

/** Resolves once the server has answered on each, and so has counted it. */
async function holdOpen(t, amount, address) {
  const sockets = Array.from({ length: amount }, () => dial(t, server.ports.http, address));
  for (const socket of sockets) socket.write('GET /healthz HTTP/1.1\r\nhost: localhost\r\n\r\n');
  const answers = await Promise.all(sockets.map((socket) => once(socket, 'data')));
  if (answers.some(([bytes]) => !`${bytes}`.startsWith('HTTP/1.1 200'))) throw new Error(`Refused: ${answers}`);
  return sockets;
}

const allClosed = () => until(async () => (await admin.json('admin status')).connections.http.open === 0);

t.test('an address with too many connections is told so, and others are served', async (t) => {
  const [first] = await holdOpen(t, 4, '127.0.0.2');
  for (const secure of [false, true])
    t.match(await from('127.0.0.2', secure), {
      status: 429,
      headers: { 'retry-after': '5' },
      text: /4 connections open/,
    });
  t.match(await once(session(t, server, '127.0.0.2').request().end(), 'response'), noExtraItems([{ ':status': 429 }]));
  t.equal((await from('127.0.0.3')).status, 200);
  t.equal(refusalsBy(await metrics(), 'httpAddressConnections'), 3);

  first.destroy();
  await until(async () => (await from('127.0.0.2', false)).status === 200);
});

t.test("a trusted proxy has no limit of its own, only the server's", async (t) => {
  await allClosed();
  await holdOpen(t, 12, PROXY);
  t.match(await from(PROXY, false), { status: 503, text: /The server is full/ });
  t.equal((await from('127.0.0.4')).status, 503);
  t.match(await admin.json('admin status'), {
    connections: { http: { open: 12, limit: 12 } },
    refusals: { httpConnections: 2 },
  });
});

t.test('unfinished handshakes are limited for each address, and finished ones do not count', async (t) => {
  await allClosed();
  for (let made = 0; made < 3; made++) await once(session(t, server, '127.0.0.5'), 'remoteSettings');

  const silent = [1, 2, 3].map(() => dial(t, server.ports.https, '127.0.0.6'));
  t.equal(await Promise.race(silent.map(({ heard }) => heard)), '');
  await t.rejects(from('127.0.0.6'));
  t.equal(refusalsBy(await metrics(), 'tlsHandshakes'), 2);
  for (const socket of silent) socket.destroy();
  await until(() => from('127.0.0.6').catch(() => false));
});

t.test('headers and streams are limited as set', async (t) => {
  await allClosed();
  const sized = (length, secure) => server.get('', '/healthz', { secure, headers: { pad: 'x'.repeat(length) } });
  for (const secure of [false, true])
    t.same([(await sized(1800, secure)).status, (await sized(2001, secure)).status], [200, 431]);
  t.equal(refusalsBy(await metrics(), 'httpHeaders'), 2);

  const client = session(t, server, '127.0.0.7');
  t.match(await once(client, 'remoteSettings'), noExtraItems([{ maxConcurrentStreams: 7 }]));
  await once(client.request({ ':path': '/healthz' }).end(), 'response');
  await t.rejects(once(client.request({ ':path': '/healthz', pad: 'x'.repeat(2001) }).end(), 'response'));
});

t.test('an address that keeps failing to sign in is shut out, and an agent with many keys is not', async (t) => {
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
  t.same([refusalsBy(all, 'sshFailures'), refusalsBy(all, 'sshAttempts')], [1, 1]);
});

t.test('one SSH connection has only so many channels', async (t) => {
  const client = new ssh2.Client();
  t.teardown(() => client.end());
  const target = { host: '127.0.0.1', port: server.ports.ssh, username: 'git' };
  await once(client.connect({ ...target, privateKey: readFileSync(admin.key.file) }), 'ready');
  const shell = () => new Promise((resolve) => client.shell(false, (_, channel) => resolve(channel)));
  const [first, second, third] = [await shell(), await shell(), await shell()];
  t.same([first, second, third].map(Boolean), [true, true, false]);
  t.equal(refusalsBy(await metrics(), 'sshChannels'), 1);
  await once(first.end().resume(), 'close');
  t.ok(await until(shell));
});

t.test("an app's queue of deploys has an end, and other apps do not wait for it", async (t) => {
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

t.test('on a server with little patience and few descriptors', async (t) => {
  const hasty = await startServer(
    t,
    {
      BERTH_LIMIT_HTTP_SLOW_TIME: '1s',
      BERTH_LIMIT_HTTP_SLOW_BYTES: '5KB',
      BERTH_LIMIT_HTTP_HEADERS_TIME: '2s',
      BERTH_LIMIT_TLS_HANDSHAKE_TIME: '3s',
    },
    { command: ['prlimit', '--nofile=1000', process.execPath, PROGRAM, 'serve'] },
  );
  const operator = await createAdmin(hasty);
  const api = await apiAs(hasty, operator, '--scope read,deploy,metrics');
  await must(operator.ssh('deploy large - --as large.bin', { input: Buffer.alloc(LARGE_BYTES) }));
  await must(operator.ssh('share public large'));
  // On a busy host, a scrape can itself be too slow for this server.
  const figures = () => until(() => scrape(hasty, api.token).catch(() => undefined));
  const refusals = async (limit) => refusalsBy(await figures(), limit);
  const authorization = `Bearer ${api.token}`;
  const secureDial = (t) =>
    listening(t, tls.connect({ host: '127.0.0.1', port: hasty.ports.https, ca: hasty.ca, servername: 'localhost' }));

  /** Sends a byte at a time, so that the connection is never silent. */
  function trickle(stream) {
    const timer = setInterval(() => stream.write('x'), 100);
    return stream.on('close', () => clearInterval(timer));
  }

  await t.test('connections are limited to what it can open', async (t) => {
    const limits = Object.fromEntries(
      (await operator.json('limits connections')).map(({ name, value }) => [name, value]),
    );
    t.match(limits, { httpConnections: 400, sshConnections: 100 });
    t.match(await operator.json('limits HTTP_ADDRESS'), noExtraItems([{ value: 200 }]));
  });

  await t.test('headers and handshakes that never end are cut off', async (t) => {
    const sockets = [dial(t, hasty.ports.http), secureDial(t)];
    for (const socket of sockets) trickle(socket).write('GET / HTTP/1.1\r\npad: ');
    const silent = dial(t, hasty.ports.https);
    for (const { heard } of sockets) t.match(await heard, /^HTTP\/1.1 408/);
    await silent.heard;
    t.ok((await refusals('httpHeadersTime')) >= 2);
    t.ok((await refusals('tlsHandshakeTime')) >= 1);
  });

  await t.test('a body that trickles is cut off and not published, and a wait for the server is not', async (t) => {
    const lock = await holdDeployLock(hasty, 'large');
    const patient = session(t, hasty).request({ ':method': 'POST', ':path': '/api/v1/exec', authorization });
    const answered = once(patient.end('deploy large'), 'response');
    await until(async () => (await figures())['berth_queue_jobs{queue="deploys",state="waiting"}']);

    const head = `PUT /api/v1/sites/slow HTTP/1.1\r\nhost: localhost\r\nauthorization: ${authorization}\r\n`;
    const sockets = [dial(t, hasty.ports.http), secureDial(t)];
    for (const socket of sockets)
      trickle(socket).write(`${head}content-type: text/html\r\ncontent-length: 99999\r\n\r\n`);
    const headers = { ':method': 'PUT', ':path': '/api/v1/sites/slow', authorization, 'content-type': 'text/html' };
    await t.rejects(once(trickle(session(t, hasty).request(headers)), 'response'), /ENHANCE_YOUR_CALM/);
    for (const { heard } of sockets) t.match(await heard, /^HTTP\/1.1 408.*less than 5 KB in 1s/s);
    t.equal(await refusals('httpSlowBytes'), 3);

    await lock.release();
    t.match(await answered, noExtraItems([{ ':status': 200 }]));
    t.equal((await api('GET /sites/slow')).status, 404);
  });

  await t.test('a reader that takes nothing is cut off', async (t) => {
    const before = await refusals('httpSlowBytes');
    const sockets = [dial(t, hasty.ports.http), secureDial(t)];
    for (const socket of sockets) socket.pause().write('GET /large.bin HTTP/1.1\r\nhost: large.localhost\r\n\r\n');
    const stingy = session(t, hasty, undefined, { initialWindowSize: 1 });
    const stream = stingy.request({ ':authority': 'large.localhost', ':path': '/large.bin' }).end();
    await t.rejects(once(stream, 'close'), /ENHANCE_YOUR_CALM/);
    await until(async () => (await refusals('httpSlowBytes')) === before + 3);
    for (const socket of sockets) {
      const heard = await socket.resume().heard;
      t.ok(heard.startsWith('HTTP/1.1 200') && heard.length < LARGE_BYTES);
    }
  });

  t.same([...hasty.errors(), ...server.errors()], []);
});
