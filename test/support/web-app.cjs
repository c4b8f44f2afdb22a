// The web process of the apps that tests deploy. It reports its version, and misbehaves on request.
const { createHash, randomUUID } = require('node:crypto');
const fs = require('node:fs');
const { createServer } = require('node:http');

const version = fs.readFileSync('version', 'utf8');
const instanceId = randomUUID();
let [openRequests, unhealthyUntil] = [0, 0];

const routes = {
  '/': () => version,
  '/env': () => JSON.stringify(process.env),
  '/headers': (_, { headers }) => JSON.stringify(headers),
  '/who': () => instanceId,
  '/ail'(query) {
    unhealthyUntil = Date.now() + Number(query.get('ms'));
    return instanceId;
  },
  '/pid': () => `${process.pid}`,
  '/slow': (query) => new Promise((resolve) => setTimeout(resolve, Number(query.get('ms')), version)),
  '/crash': () => process.exit(3),
  '/say': (query) => console.log(query.get('text').repeat(Number(query.get('times') ?? 1))),
  '/read': (query) => (fs.existsSync(query.get('file')) ? fs.readFileSync(query.get('file')) : 'missing'),
  // The count is cached in memory, so numbers would repeat if two processes ever wrote to the volume at once.
  '/count'() {
    routes.count ??= fs.existsSync('/data/count') ? Number(fs.readFileSync('/data/count')) : 0;
    fs.writeFileSync('/data/count', `${++routes.count}`);
    return `${routes.count}`;
  },
};

const server = createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, 'http://app');
  openRequests++;
  if (pathname === '/slow') response.flushHeaders();
  if (pathname === '/' && Date.now() < unhealthyUntil) response.statusCode = 500;
  if (!routes[pathname]) response.statusCode = 404;
  response.end(await routes[pathname]?.(searchParams, request));
  openRequests--;
});

// A WebSocket that answers each message with the version.
server.on('upgrade', ({ headers }, socket) => {
  const accept = createHash('sha1')
    .update(`${headers['sec-websocket-key']}258EAFA5-E914-47DA-95CA-C5AB0DC85B11`)
    .digest('base64');
  socket.write(
    `HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: ${accept}\r\n\r\n`,
  );
  socket.on('error', () => {}).on('end', () => socket.end());
  socket.on('data', () => socket.write(Buffer.from([0x81, version.length, ...Buffer.from(version)])));
});

process.on('SIGTERM', () => {
  console.log(`${version} got SIGTERM with ${openRequests} open`);
  if (!process.env.STUBBORN) setTimeout(() => process.exit(console.log(`${version} is done`)), 200);
});
server.listen(process.env.PORT, 'localhost', () => console.log(`${version} is listening`));
