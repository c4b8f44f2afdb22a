// A deliberately careless app for access-control tests. It trusts every origin, allows all caching, and records every
// request.
const { createHash } = require('node:crypto');

const requestLog = [];
const server = require('node:http').createServer((request, response) => {
  const { pathname, searchParams } = new URL(request.url, 'http://app');
  requestLog.push(`${request.method} ${request.url}`);
  response.setHeader('access-control-allow-origin', request.headers.origin ?? '*');
  response.setHeader('access-control-allow-credentials', 'true');
  response.setHeader('cache-control', 'public, max-age=3600');
  for (const name of new Set(searchParams.keys())) response.setHeader(name, searchParams.getAll(name));
  if (pathname.endsWith('/events'))
    return response.writeHead(200, { 'content-type': 'text/event-stream' }).write('data: 1\n\n');
  if (pathname.endsWith('/headers')) return response.end(JSON.stringify({ ...request.headers, url: request.url }));
  if (pathname === '/seen') return response.end(JSON.stringify(requestLog));
  response.setHeader('content-type', 'text/html');
  response.end(`<h1>Hello, ${request.headers['x-berth-user'] ?? request.headers['x-berth-access'] ?? 'anyone'}</h1>`);
});

server.on('upgrade', ({ headers, url }, socket) => {
  requestLog.push(`SOCKET ${url}`);
  const accept = createHash('sha1')
    .update(`${headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
    .digest('base64');
  socket.write(
    `HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`,
  );
  socket.on('error', () => {}).on('end', () => socket.end());
  socket.on('data', () => socket.write(Buffer.from([0x81, 2, ...Buffer.from('hi')])));
});
server.listen(8080, 'localhost');
