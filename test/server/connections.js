import http2 from 'node:http2';
import net from 'node:net';
import tls from 'node:tls';

/** Opens a TCP connection to a port on loopback. */
export function connectTcp(t, port, localAddress) {
  return recordOutput(t, net.connect({ host: '127.0.0.1', port, localAddress }));
}

/** Adds `received` to a socket. It resolves to all the text that arrived, once the socket has closed. */
function recordOutput(t, socket) {
  let text = '';
  socket.on('error', () => {}).on('data', (chunk) => (text += chunk.toString('latin1')));
  t.teardown(() => socket.destroy());
  return Object.assign(socket, { received: new Promise((resolve) => socket.on('close', () => resolve(text))) });
}

export function connectHttp2(t, { ports, ca }, localAddress, settings) {
  const target = { host: '127.0.0.1', port: ports.https, localAddress, ca, servername: 'localhost' };
  const createConnection = () => tls.connect({ ...target, ALPNProtocols: ['h2'] });
  const client = http2.connect(`https://localhost:${ports.https}`, { createConnection, settings });
  t.teardown(() => client.destroy());
  return client.on('error', () => {});
}

export function connectTls(t, { ports, ca }) {
  return recordOutput(t, tls.connect({ host: '127.0.0.1', port: ports.https, ca, servername: 'localhost' }));
}
