// The web process of the apps that tests deploy. It says which version it is, and misbehaves when asked to.
const { createHash, randomUUID } = require('node:crypto');
const fs = require('node:fs');
const { createServer } = require('node:http');

const version = fs.readFileSync('version', 'utf8');
const who = randomUUID();
let [open, illUntil] = [0, 0];

const answers = {
  '/': () => version,
  '/env': () => JSON.stringify(process.env),
  '/headers': (_, { headers }) => JSON.stringify(headers),
  '/who': () => who,
  '/ail'(query) {
    illUntil = Date.now() + Number(query.get('ms'));
    return who;
  },
  '/pid': () => `${process.pid}`,
  '/slow': (query) => new Promise((resolve) => setTimeout(resolve, Number(query.get('ms')), version)),
  '/crash': () => process.exit(3),
  '/say': (query) => console.log(query.get('text').repeat(Number(query.get('times') ?? 1))),
  '/read': (query) => (fs.existsSync(query.get('file')) ? fs.readFileSync(query.get('file')) : 'missing'),
  // It counts in memory, so a second writer at any time would make the numbers repeat.
  '/count'() {
    answers.count ??= fs.existsSync('/data/count') ? Number(fs.readFileSync('/data/count')) : 0;
    fs.writeFileSync('/data/count', `${++answers.count}`);
    return `${answers.count}`;
  },
};

const server = createServer(async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, 'http://app');
  open++;
  if (pathname === '/slow') response.flushHeaders();
  if (pathname === '/' && Date.now() < illUntil) response.statusCode = 500;
  if (!answers[pathname]) response.statusCode = 404;
  response.end(await answers[pathname]?.(searchParams, request));
  open--;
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
  console.log(`${version} got SIGTERM with ${open} open`);
  if (!process.env.STUBBORN) setTimeout(() => process.exit(console.log(`${version} is done`)), 200);
});
server.listen(process.env.PORT, 'localhost', () => console.log(`${version} is listening`));
