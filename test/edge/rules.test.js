import t from 'tap';
import { must, utf16 } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t);
const user = await createUser(server, 'alice');

/** Summarizes a response as its status, followed by its Location or the first line of its body. */
async function summarize(name, path, headers) {
  const answer = await server.get(name, path, { headers });
  return `${answer.status} ${answer.headers.location ?? answer.text.split('\n')[0]}`;
}

async function expectResponses(t, name, cases) {
  for (const [path, expected] of Object.entries(cases)) t.equal(await summarize(name, path), expected, path);
}

t.test('_redirects supports redirects, rewrites, placeholders, query parameters and forced rules', async (t) => {
  const _redirects = `
    /old            /new                      # the default is 301
    /temp           https://example.test/x#y  302
    /blog/:year/:slug  /posts/:slug?y=:year   308
    /docs/*         /manual/:splat
    /go/*           /:splat
    /store id=:id   /items/:id
    /pretty         /page.html                200
    /gone/*         /page.html                410
    /shadowed.html  /new
    /forced.html    /new                      302!
    /caf%C3%A9      /thé
  `;
  await user.site('rules', {
    'index.html': 'home',
    'page.html': 'page',
    'shadowed.html': 'file',
    'forced.html': 'file',
    '404.html': 'custom',
    _redirects,
  });
  await expectResponses(t, 'rules', {
    '/old': '301 /new',
    '/old/?a=1': '301 /new?a=1',
    '/temp?a=1': '302 https://example.test/x?a=1#y',
    '/blog/2026/a%20b': '308 /posts/a%20b?y=2026',
    '/docs/a/b/': '301 /manual/a/b/',
    '/go/%2Felsewhere.test': '301 /elsewhere.test',
    '/go/%5Celsewhere.test': '301 /%5Celsewhere.test',
    '/go/a%0d%0aX:1': '301 /a%0D%0AX%3A1',
    '/store?id=7': '301 /items/7',
    '/store?id=7&more=1': '404 custom',
    '/pretty': '200 page',
    '/gone/x': '410 page',
    '/shadowed.html': '200 file',
    '/forced.html': '302 /new',
    '/caf%c3%a9': '301 /th%C3%A9',
    '/_redirects': '404 custom',
  });
});

t.test('a rule never causes a redirect loop, alone or with trailing-slash redirects', async (t) => {
  const _redirects = '/a/:x /a/:x/ 301!\n/b/ /b 301!\n';
  await user.site('circles', { 'index.html': 'x', 'a/page.html': 'page', 'b/index.html': 'b', _redirects });
  await expectResponses(t, 'circles', {
    '/a/none': '301 /a/none/',
    '/a/none/': '404 Page not found',
    '/a/page/': '200 page',
    '/b/': '301 /b',
    '/b': '200 b',
  });
});

t.test("one visitor's language or cookie does not affect the response to another", async (t) => {
  const _redirects = '/ /de.html 200! Language=de\n/ /beta.html 200! Cookie=beta\n';
  await user.site('personal', { 'index.html': 'plain', 'de.html': 'de', 'beta.html': 'beta', _redirects });
  t.equal(await summarize('personal', '/', { 'accept-language': 'de-CH,en;q=0.5' }), '200 de');
  t.equal(await summarize('personal', '/', { cookie: 'a=1; beta=' }), '200 beta');
  t.match(await server.get('personal', '/'), { text: 'plain', headers: { vary: 'Accept-Language, Cookie' } });
});

t.test('a thousand rules all work, and bad lines are reported at the push', async (t) => {
  const many = Array.from({ length: 1000 }, (_, index) => `/from-${index} /to-${index}`);
  const bad = [
    '/lonely',
    '/api/* http://127.0.0.1:1/:splat 200',
    '/a /b 999',
    '/x /y 302 Country=nz',
    '/a/*/b /c',
    '/u/:a /x/:b',
    '/f/:a.html /g',
  ];
  const { output } = await user.site('many', { _redirects: utf16([...bad, ...many].join('\r\n')) });
  t.same(output.match(/line \d+/g), ['line 1', 'line 2', 'line 3', 'line 4', 'line 5', 'line 6', 'line 7']);
  t.match(output, 'proxying to another server is not supported');
  await expectResponses(t, 'many', { '/from-0': '301 /to-0', '/from-999': '301 /to-999', '/x': '404 Page not found' });
});

const _headers = `\ufeff/assets/*\r
  Cache-Control: public, max-age=31536000, immutable\r
/*\r
  Cache-Control: no-cache\r
  X-Frame-Options: DENY\r
  Link: </a.css>; rel=preload\r
  Link: </b.css>; rel=preload\r
  Set-Cookie: a=1; Domain=localhost\r
  Content-Length: 1\r
/*.data\r
  Content-Type: application/x-thing\r
`;

t.test('the most specific header rule wins, and unsafe headers are refused', async (t) => {
  const { output } = await user.site('headers', {
    'index.html': 'home',
    'assets/app.js': 'js',
    'a/b.data': 'x',
    _headers,
  });
  t.match(output, /line 8.*'Set-Cookie' cannot be set[\s\S]*line 9/);
  const [asset, home] = [await server.get('headers', '/assets/app.js'), await server.get('headers', '/')];
  t.equal(asset.headers['cache-control'], 'public, max-age=31536000, immutable');
  t.equal(asset.headers['x-frame-options'], 'DENY');
  t.equal(home.headers['cache-control'], 'no-cache');
  t.equal(home.headers.link, '</a.css>; rel=preload, </b.css>; rel=preload');
  t.equal(home.headers['set-cookie'], undefined);
  t.equal((await server.get('headers', '/a/b.data')).headers['content-type'], 'application/x-thing');
});

t.test('a single-page fallback answers for pages, not for missing assets, and is never cached for long', async (t) => {
  const files = { 'index.html': 'shell', 'assets/app.js': 'js', '404.html': 'custom', _headers };
  await user.site('by-rule', { ...files, _redirects: '/* /index.html 200' });
  await user.site('by-setting', files);
  t.equal(await summarize('by-setting', '/users/7'), '404 custom');
  await must(user.ssh('set by-setting spa=true'));
  for (const name of ['by-rule', 'by-setting']) {
    await expectResponses(t, name, {
      '/users/7': '200 shell',
      '/users/jo.smith': '200 shell',
      '/assets/app.js': '200 js',
      '/assets/old.js': '404 custom',
    });
    for (const path of ['/assets/old.js', '/assets/unknown']) {
      t.equal((await server.get(name, path)).headers['cache-control'], 'public, max-age=0, must-revalidate', path);
    }
  }
});
