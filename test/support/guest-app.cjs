// An app for the proxy's tests. It listens on loopback inside a machine.
const { createHash } = require('node:crypto');

const counts = { streams: 0, posts: 0, sockets: 0 };
const eventStreams = [];
const routes = {
  headers: (request, response) => response.end(JSON.stringify(request.headers)),
  counts: (_, response) => response.end(JSON.stringify(counts)),
  echo: (request, response) => request.pipe(response),
  // Answers the first request on a connection, and closes the connection on the second.
  flaky(request, response) {
    if (request.method === 'POST') counts.posts++;
    if (request.socket.used) request.socket.destroy();
    else response.end('answered');
    request.socket.used = true;
  },
  events(request, response) {
    counts.streams++;
    response.on('close', () => counts.streams--);
    if (request.url.includes('silent')) return;
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
    eventStreams.push(response);
  },
  send(request, response) {
    for (const stream of eventStreams) stream.write(`data: ${request.url}\n\n`);
    response.end();
  },
  slow: (_, response) => setTimeout(() => response.end('late'), 6000),
  cut: (request, response) =>
    response.writeHead(200, { 'content-length': 100 }).write('part', () => request.socket.destroy()),
  garbage: (request) => request.socket.end('this is not HTTP\r\n\r\n'),
  cookies: (_, response) => response.setHeader('set-cookie', ['a=1; Domain=localhost; Secure', 'b=2']).end(),
};

const server = require('node:http').createServer((request, response) =>
  routes[request.url.split(/[/?]/)[1]](request, response),
);

server.on('upgrade', (request, socket) => {
  socket.on('error', () => {});
  if (request.url === '/refuse') return socket.end('HTTP/1.1 401 Unauthorized\r\nContent-Length: 7\r\n\r\nsign in');
  counts.sockets++;
  socket.on('end', () => socket.destroy()).on('close', () => counts.sockets--);
  if (request.url === '/stall') return socket.resume();
  const accept = createHash('sha1')
    .update(`${request.headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
    .digest('base64');
  const greeting = Buffer.from(JSON.stringify(request.headers));
  const head = `HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`;
  socket.write(
    Buffer.concat([Buffer.from(head), Buffer.of(0x81, 126, greeting.length >> 8, greeting.length & 255), greeting]),
  );
  // Unmasks and echoes short WebSocket frames.
  socket.on('data', (frame) => {
    const payload = frame.subarray(6).map((byte, index) => byte ^ frame[2 + (index % 4)]);
    socket.write(Buffer.concat([Buffer.of(frame[0], payload.length), payload]));
  });
});

server.listen(process.argv[2], '127.0.0.1');
