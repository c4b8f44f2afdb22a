import { once } from 'node:events';
import { promisify } from 'node:util';
import ssh2 from 'ssh2';
import t from 'tap';
import { serveSession } from '#src/interfaces/ssh/session.js';

const WINDOW_BYTES = 2 ** 21;

t.test('data that a client sends beyond its flow-control window is dropped, not buffered', async (t) => {
  const { signal } = new AbortController();
  const sessions = [];
  const run = (session) => new Promise(() => sessions.push(session));
  const hostKeys = [ssh2.utils.generateKeyPairSync('rsa', { bits: 2048 }).private];
  const server = new ssh2.Server({ hostKeys }, (connection) => {
    const shared = { connection, socket: connection._sock, disconnected: signal, stopping: signal, run };
    connection.on('authentication', (context) => context.accept());
    connection.on('session', (accept) => serveSession({ ...shared, request: accept() }));
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const client = new ssh2.Client().connect({ host: '127.0.0.1', port: server.address().port, username: 'x' });
  t.teardown(() => client.end() && server.close());
  await once(client, 'ready');

  const exec = promisify(client.exec).bind(client);
  const channel = await exec('unread');
  channel.outgoing.window = 1e9;
  // The chunk size does not divide the window, so one chunk crosses its edge.
  for (let sent = 0; sent < 8 * WINDOW_BYTES; sent += 30_001) channel.write(Buffer.alloc(30_001));
  await once(channel.end(), 'finish');
  // The server accepts a second command only after it has received everything before it.
  await exec('barrier');
  let buffered = 0;
  for await (const chunk of sessions[0].input) buffered += chunk.length;
  t.ok(buffered > WINDOW_BYTES && buffered < 3 * WINDOW_BYTES, `${buffered} bytes: ssh2's own buffer plus one window`);
});
