import { once } from 'node:events';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { holdDeployLock } from '../support/hold.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { PROGRAM, startServer } from '../support/server.js';
import { createAdmin } from '../support/user.js';
import { connectHttp2, connectTcp, connectTls } from './connections.js';
import { refusalCount, scrape } from './scrape.js';

const LARGE_BYTES = 16e6;

/** This server has short timeouts and few file descriptors. */
const server = await startServer(
  t,
  {
    BERTH_LIMIT_HTTP_SLOW_TIME: '1s',
    BERTH_LIMIT_HTTP_SLOW_BYTES: '5KB',
    BERTH_LIMIT_HTTP_HEADERS_TIME: '2s',
    BERTH_LIMIT_TLS_HANDSHAKE_TIME: '3s',
  },
  { command: ['prlimit', '--nofile=1000', process.execPath, PROGRAM, 'serve'] },
);
const operator = await createAdmin(server);
const api = await apiAs(server, operator, '--scope read,deploy,metrics');
await must(operator.ssh('deploy large - --as large.bin', { input: Buffer.alloc(LARGE_BYTES) }));
await must(operator.ssh('share public large'));
// On a busy host, a scrape can itself be too slow for this server.
const metrics = () => until(() => scrape(server, api.token).catch(() => undefined));
const refusals = async (limit) => refusalCount(await metrics(), limit);
const authorization = `Bearer ${api.token}`;

/** Sends a byte at a time, so that the connection is never silent. */
function trickle(stream) {
  const timer = setInterval(() => stream.write('x'), 100);
  return stream.on('close', () => clearInterval(timer));
}

t.test('connection limits are lowered to fit the file descriptor limit', async (t) => {
  const limits = Object.fromEntries(
    (await operator.json('limits connections')).map(({ name, value }) => [name, value]),
  );
  t.match(limits, { httpConnections: 400, sshConnections: 100 });
  t.match(await operator.json('limits HTTP_ADDRESS'), noExtraItems([{ value: 200 }]));
});

t.test('headers and handshakes that never end are cut off', async (t) => {
  const sockets = [connectTcp(t, server.ports.http), connectTls(t, server)];
  for (const socket of sockets) trickle(socket).write('GET / HTTP/1.1\r\npad: ');
  const silent = connectTcp(t, server.ports.https);
  for (const { received } of sockets) t.match(await received, /^HTTP\/1.1 408/);
  await silent.received;
  t.ok((await refusals('httpHeadersTime')) >= 2);
  t.ok((await refusals('tlsHandshakeTime')) >= 1);
});

t.test('a slow upload is cut off and not published, but a queued request keeps waiting', async (t) => {
  const before = await refusals('httpSlowBytes');
  const lock = await holdDeployLock(server, 'large');
  const queued = connectHttp2(t, server).request({ ':method': 'POST', ':path': '/api/v1/exec', authorization });
  const answered = once(queued.end('deploy large'), 'response');
  await until(async () => (await metrics())['berth_queue_jobs{queue="deploys",state="waiting"}']);

  const head = `PUT /api/v1/sites/slow HTTP/1.1\r\nhost: localhost\r\nauthorization: ${authorization}\r\n`;
  const sockets = [connectTcp(t, server.ports.http), connectTls(t, server)];
  for (const socket of sockets)
    trickle(socket).write(`${head}content-type: text/html\r\ncontent-length: 99999\r\n\r\n`);
  const headers = { ':method': 'PUT', ':path': '/api/v1/sites/slow', authorization, 'content-type': 'text/html' };
  await t.rejects(once(trickle(connectHttp2(t, server).request(headers)), 'response'), /ENHANCE_YOUR_CALM/);
  for (const { received } of sockets) t.match(await received, /^HTTP\/1.1 408.*less than 5 KB in 1s/s);
  t.equal(await refusals('httpSlowBytes'), before + 3);

  await lock.release();
  t.match((await answered)[0], { ':status': 200 });
  t.equal((await api('GET /sites/slow')).status, 404);
});

t.test('a client that stops reading is cut off', async (t) => {
  const before = await refusals('httpSlowBytes');
  const sockets = [connectTcp(t, server.ports.http), connectTls(t, server)];
  for (const socket of sockets) socket.pause().write('GET /large.bin HTTP/1.1\r\nhost: large.localhost\r\n\r\n');
  const tinyWindow = connectHttp2(t, server, undefined, { initialWindowSize: 1 });
  const stream = tinyWindow.request({ ':authority': 'large.localhost', ':path': '/large.bin' }).end();
  await t.rejects(once(stream, 'close'), /ENHANCE_YOUR_CALM/);
  await until(async () => (await refusals('httpSlowBytes')) === before + 3);
  for (const socket of sockets) {
    const received = await socket.resume().received;
    t.ok(received.startsWith('HTTP/1.1 200') && received.length < LARGE_BYTES);
  }
});

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
