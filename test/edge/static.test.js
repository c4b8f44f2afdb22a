import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import t from 'tap';
import { descendants } from '../support/processes.js';
import { must, run, until, utf16 } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t);
const user = await createUser(server, 'alice');
const video = randomBytes(20e6);
const prose = 'All work and no play. '.repeat(500);
const AWKWARD_NAMES = [
  'a b.html',
  '100%.txt',
  'a+b.txt',
  'a#b.txt',
  '[id].js',
  'a?b.txt',
  '%41.txt',
  '__proto__',
  'constructor',
];
const TYPES = {
  'a.mp4': 'video/mp4',
  'a.wasm': 'application/wasm',
  'a.mjs': 'text/javascript; charset=utf-8',
  'a.svg': 'image/svg+xml',
  'a.webmanifest': 'application/manifest+json; charset=utf-8',
  'A.CSS': 'text/css; charset=utf-8',
  LICENSE: 'text/plain; charset=utf-8',
};
const filesNamed = (names) => Object.fromEntries(names.map((name) => [name, name]));

await user.site('site', {
  'index.html': 'home',
  'about.html': 'about',
  'folder/index.html': 'folder',
  'folder.html': 'shadowed',
  'ä/index.html': 'umlaut',
  'it’s/index.html': 'apostrophe',
  'bare/file.txt': 'x',
  'latin.html': Buffer.from('caf\xe9', 'latin1'),
  'wide.html': utf16('wide'),
  blob: Buffer.of(0, 1, 2),
  'prose.txt': prose,
  'video.mp4': video,
  ...filesNamed(AWKWARD_NAMES),
  ...filesNamed(Object.keys(TYPES)),
});
const get = (path, headers, options) => server.get('site', path, { headers, ...options });

t.test('each page has one URL, and the other spellings redirect to it once', async (t) => {
  const redirects = {
    '/folder?x=1': '/folder/?x=1',
    '/about/': '/about',
    '/%C3%A4': '/%C3%A4/',
    '/it%E2%80%99s': '/it%E2%80%99s/',
    '//folder': '/folder/',
  };
  for (const [path, location] of Object.entries(redirects)) {
    t.hasStrict(await get(path), { status: 301, headers: { location } }, path);
    t.equal((await get(location)).status, 200);
  }
  const pages = {
    '/': 'home',
    '/index.html': 'home',
    '/about': 'about',
    '/folder/': 'folder',
    '/folder.html': 'shadowed',
  };
  for (const [path, text] of Object.entries(pages)) t.equal((await get(path)).text, text, path);
  for (const path of ['/bare', '/bare/', '/About', '/about.html/x']) t.equal((await get(path)).status, 404, path);
});

t.test('names are decoded once, and a malformed path is a 400', async (t) => {
  for (const name of AWKWARD_NAMES) t.equal((await get(`/${encodeURIComponent(name)}`)).text, name);
  t.equal((await get('/a+b.txt')).text, 'a+b.txt');
  for (const path of ['/100%.txt', '/%ff', '/%00', '/../index.html', '/folder/%2e%2e/about', '/..%2f..%2fsecret']) {
    t.equal((await get(path)).status, 400, path);
  }
  t.equal((await get('/folder%2Findex.html')).status, 404);
  t.same([(await get(`/${'a'.repeat(4095)}`)).status, (await get(`/${'a'.repeat(4096)}`)).status], [404, 414]);
});

t.test('the content type follows from the extension and the content', async (t) => {
  const all = { ...TYPES, blob: 'application/octet-stream', 'latin.html': 'text/html', 'wide.html': 'text/html' };
  for (const [name, type] of Object.entries(all)) t.equal((await get(`/${name}`)).headers['content-type'], type, name);
});

t.test('HEAD has the headers of GET, and other methods are refused', async (t) => {
  t.match(await get('/video.mp4', {}, { method: 'HEAD' }), {
    status: 200,
    text: /^$/,
    headers: { 'content-length': '20000000' },
  });
  t.match(await get('/', {}, { method: 'POST' }), { status: 405, headers: { allow: 'GET, HEAD' } });
});

t.test('compressed variants are created in the background, each with its own ETag', async (t) => {
  const getEncoded = (accepted) => get('/prose.txt', { 'accept-encoding': accepted });
  await until(async () => (await getEncoded('br')).headers['content-encoding']);
  const [br, gzip, plain] = [
    await getEncoded('gzip, deflate, br'),
    await getEncoded('gzip, br;q=0'),
    await getEncoded('identity'),
  ];
  t.same([`${brotliDecompressSync(br.bytes)}`, `${gunzipSync(gzip.bytes)}`, plain.text], [prose, prose, prose]);
  t.equal(new Set([br, gzip, plain].map(({ headers }) => headers.etag)).size, 3);
  t.equal(plain.headers.vary, 'Accept-Encoding');
  t.match(await get('/prose.txt', { 'accept-encoding': 'br', 'if-none-match': `W/${plain.headers.etag}` }), {
    status: 304,
    headers: { etag: plain.headers.etag },
  });
});

t.test('ranges apply to the uncompressed file, whether it is served from memory or from disk', async (t) => {
  for (const [path, bytes] of [
    ['/video.mp4', video],
    ['/prose.txt', Buffer.from(prose)],
  ]) {
    const size = bytes.length;
    const part = (range, more) => get(path, { range, 'accept-encoding': 'gzip', ...more });
    for (const [range, start, end] of [
      ['0-1', 0, 1],
      ['-100', size - 100, size - 1],
      ['7-', 7, size - 1],
      [`5-${size * 2}`, 5, size - 1],
      [`-${size * 2}`, 0, size - 1],
    ]) {
      const answer = await part(`bytes=${range}`);
      t.same([answer.status, answer.headers['content-range']], [206, `bytes ${start}-${end}/${size}`], range);
      t.ok(answer.bytes.equals(bytes.subarray(start, end + 1)));
    }
    t.match(await part(`bytes=${size}-`), { status: 416, headers: { 'content-range': `bytes */${size}` } });
    t.equal((await part('bytes=0-1', { 'if-range': '"stale"' })).status, 200);
    t.equal((await part('bytes=0-1', { 'if-range': (await get(path)).headers.etag })).status, 206);
    t.equal((await part('bytes=0-1', { 'if-match': '"stale"' })).status, 412);
    t.equal((await part('lines=1-2')).status, 200);
  }
});

t.test('HTTP/2 and plain HTTP give the same bytes', async (t) => {
  const url = `https://site.localhost:${server.ports.https}/video.mp4`;
  const { bytes, stderr } = await run('curl', [
    '-sS',
    '--http2',
    '--cacert',
    join(server.data, 'ca.pem'),
    '-w',
    '%{stderr}%{http_version}',
    url,
  ]);
  t.equal(stderr, '2');
  t.ok(bytes.equals(video));
  t.ok((await get('/video.mp4', {}, { secure: false })).bytes.equals(video));
});

t.test('a cached response has a current Date header', async (t) => {
  const dateOf = async () => Date.parse((await get('/about', { connection: 'keep-alive' })).headers.date);
  await dateOf();
  const first = await dateOf();
  const later = await until(async () => (await dateOf()) > first && dateOf(), 'a later date', 20);
  t.ok(later <= Date.now());
});

t.test('pipelined GET, HEAD, conditional and range requests for one URL each get the right response', async (t) => {
  const { etag } = (await get('/about')).headers;
  const ask = (method, more = '') => `${method} /about HTTP/1.1\r\nHost: site.localhost\r\n${more}\r\n`;
  const socket = connect(server.ports.http, '127.0.0.1');
  const kinds = [
    ask('GET'),
    ask('HEAD'),
    ask('GET', `If-None-Match: ${etag}\r\n`),
    ask('GET', 'Range: bytes=0-1\r\n'),
    ask('GET'),
  ];
  socket.write([...kinds, ask('GET', 'Connection: close\r\n')].join(''));
  const answers = `${Buffer.concat(await socket.toArray())}`.split('HTTP/1.1 ').slice(1);
  t.same(
    answers.map((answer) => answer.slice(0, 4) + answer.split('\r\n\r\n')[1]),
    ['200 about', '200 ', '304 ', '206 ab', '200 about', '200 about'],
  );
  t.ok(answers.every((answer) => answer.includes(etag) && /^date: .* GMT/im.test(answer)));
});

t.test('aborted downloads leave no open file and log no error', async (t) => {
  // With TEST_WORKERS, the worker processes hold the files.
  const openBlobs = async () => {
    const folders = [server.pid, ...descendants(server.pid)].map((pid) => `/proc/${pid}/fd`);
    const { stdout } = await run('find', [...folders, '-lname', '*/blobs/*']);
    return stdout.split('\n').filter(Boolean).length;
  };
  const requests = Array.from({ length: 10 }, () =>
    server
      .open('site', '/video.mp4')
      .on('error', () => {})
      .end(),
  );
  await Promise.all(requests.map((request) => once(request, 'response')));
  t.equal(await openBlobs(), 10);
  for (const request of requests) request.destroy();
  await run('sh', ['-c', `curl -sk --http2 https://site.localhost:${server.ports.https}/video.mp4 | head -c 10`]);
  await until(async () => (await openBlobs()) === 0);
  t.same(server.errors(), []);
});

t.test('ETags follow the content through deploys and rollbacks', async (t) => {
  const site = await user.site('versions', { 'index.html': 'home', 'v.txt': 'v1' });
  const getFile = (headers) => server.get('versions', '/v.txt', { headers });
  const revalidate = { 'if-none-match': (await getFile()).headers.etag };
  t.equal((await getFile(revalidate)).status, 304);
  await must(site.deploy({ 'v.txt': 'v2' }));
  t.match(await getFile(revalidate), { status: 200, text: 'v2' });
  await must(user.ssh('rollback versions'));
  t.equal((await getFile(revalidate)).status, 304);
  await must(site.deploy({ 'v.txt': null }));
  t.equal((await getFile(revalidate)).status, 404);
});

t.test('dotfiles, secrets and rule files are not served by any path, and the push lists them', async (t) => {
  const key = readFileSync(user.key.file);
  const hidden = {
    '.env': 'S=1',
    'config/prod.env': 'S=1',
    '.aws/credentials': 'S',
    '.ssh/id_ed25519': key,
    _headers: '#',
  };
  const shown = {
    '.well-known/security.txt': 'x',
    'docs.html': `<pre>${`${key}`.replace(/\n.*\n(?=---)/s, '\n...\n')}</pre>`,
  };
  const { output } = await user.site('secrets', {
    'index.html': 'x',
    ...hidden,
    ...shown,
    env: { link: '.env' },
    rules: { link: '_headers' },
  });
  for (const path of [...Object.keys(hidden), '.git/config', '%2eenv', 'env', 'rules']) {
    t.equal((await server.get('secrets', `/${path}`)).status, 404, path);
  }
  for (const path of Object.keys(shown)) t.equal((await server.get('secrets', `/${path}`)).status, 200, path);
  t.match(output, /Hidden.*'.aws', '.env', '.ssh', 'config\/prod.env'/);
});

t.test('symbolic links within the site work, and all others are reported and never served', async (t) => {
  const broken = { dangling: 'none', loop: 'loop', outside: '../private.txt', absolute: join(server.data, 'secret') };
  const links = { latest: 'v2/', 'v2/home.html': '../index.html', ...broken };
  const files = Object.fromEntries(Object.entries(links).map(([name, link]) => [`www/${name}`, { link }]));
  await must(user.ssh('', { input: 'create links\nset links dir=www\n' }));
  const { output } = await user.site('links', {
    'www/index.html': 'top',
    'www/v2/index.html': 'two',
    'private.txt': 'no',
    ...files,
  });
  t.same([await server.text('links', '/latest/'), await server.text('links', '/latest/home')], ['two', 'top']);
  for (const name of Object.keys(broken)) t.equal((await server.get('links', `/${name}`)).status, 404, name);
  t.match(output, "'absolute', 'dangling', 'loop', 'outside'.");
});

t.test('identical files are stored once', async (t) => {
  const large = () => must(run('find', [join(server.data, 'storage/blobs'), '-size', '+10M']));
  await (await createUser(server, 'bob')).site('copy', { 'index.html': 'x', 'a.mp4': video, 'b.mp4': video });
  t.equal((await large()).trim().split('\n').length, 1);
});
