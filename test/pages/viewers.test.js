import { randomBytes } from 'node:crypto';
import t from 'tap';
import { apiAs } from '../support/api.js';
import { flawsOf, HOSTILE, launchBrowser, SHOWN, watchedPage } from '../support/browser.js';
import { must, utf16 } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const [server, browser] = await Promise.all([
  startServer(t, { BERTH_DOMAIN: 'berth.test', BERTH_SIGNUP: 'open', BERTH_LIMIT_VIEW_TIME: '60s' }),
  launchBrowser(t),
]);
const alice = await createUser(server, 'alice');
const [api, page] = await Promise.all([apiAs(server, alice), watchedPage(browser)]);
const AS_PAGE = { headers: { accept: 'text/html' } };

/** Uses Chromium to create an image, a video and a PDF, and adds a silent WAV file. */
async function makeMedia() {
  const [png, webm] = await page.evaluate(async () => {
    const canvas = Object.assign(document.createElement('canvas'), { width: 640, height: 400 });
    const context = canvas.getContext('2d');
    const recorder = new MediaRecorder(canvas.captureStream(), { mimeType: 'video/webm' });
    const chunks = [];
    recorder.ondataavailable = ({ data }) => chunks.push(data);
    recorder.start(50);
    for (let frame = 0; frame < 16 || new Blob(chunks).size < 500; frame++) {
      context.fillStyle = `hsl(${200 + frame * 4} 60% 50%)`;
      context.fillRect((frame % 16) * 40, 0, 40, 400);
      await new Promise((resolve) => setTimeout(resolve, 30));
    }
    await new Promise((resolve) => Object.assign(recorder, { onstop: resolve }).stop());
    return [canvas.toDataURL().split(',')[1], [...new Uint8Array(await new Blob(chunks).arrayBuffer())]];
  });
  await page.setContent('<h1>A paper</h1>');
  const wavHeader = Buffer.from(
    '52494646641f000057415645666d74201000000001000100401f0000401f00000100080064617461401f0000',
    'hex',
  );
  const wav = Buffer.concat([wavHeader, Buffer.alloc(8000, 128)]);
  return { png: Buffer.from(png, 'base64'), webm: Buffer.from(webm), pdf: await page.pdf(), wav };
}

const REPORT = `---
author: nobody
---
# Sales & "costs"

The first quarter, in *short*. See [below](#by-region), or [a script](javascript:alert(1)).

${HOSTILE}

## By region

| Region | Sold |
| --- | ---: |
| North | 1,200 |

- [x] Count
- [ ] Check

\`\`\`js
const total = sum('sold'); // <b>
\`\`\`

\`\`\`mermaid
graph LR
  A[Push] --> B[Build] --> C[Live]
\`\`\`

\`\`\`mermaid
not a diagram
\`\`\`

![A chart](photos/2.png) ![A badge](https://badges.example/b.svg)
`;
const SHEET = `Prices for März;;\r\n\r\nItem;Price;Note\r\nTea;10,5;"two\r\nlines; ""quoted"""\r\n;;\r\nCafé;9,75;€ – ok\r\nOil;1.200,00;\r\n`;
const media = await makeMedia();
const FILES = {
  'README.md': '# What is here\n\nSome files.',
  'report.md': REPORT,
  'utf16.csv': utf16(SHEET),
  'bom.csv': `\ufeff${SHEET}`,
  'ansi.csv': Buffer.from(SHEET.replace('€', '\x80').replace('–', '\x96'), 'latin1'),
  'cells.tsv': `name\t${HOSTILE}\nb\t1\n${HOSTILE}\t2\n`,
  'data.json': `{"id": 12345678901234567890, "2": null, "1": ${JSON.stringify(HOSTILE)}, "deep": {"a": {"b": {"c": [true]}}}}`,
  'broken.json': '{\n"a": }',
  'main.py': `def main():\n    return "${HOSTILE}"\n`,
  'notes.txt': utf16('Grüße\r\nfrom Notepad'),
  [`${HOSTILE.replace('\x1b', '')}.txt`]: '',
  'stray.txt': Buffer.from(
    'Zo\xc3\xab in K\xc3\xb6ln \xff, with more words after it than a stray byte spoils',
    'latin1',
  ),
  'page.html': '<h1>Its own</h1>',
  'photos/10.png': media.png,
  'photos/2.png': media.png,
  'photos/3.svg':
    '<svg xmlns="http://www.w3.org/2000/svg" width="90" height="90"><script>alert(1)</script><circle r="45" cx="45" cy="45"/></svg>',
  'film.webm': media.webm,
  'sound.wav': media.wav,
  'paper.pdf': media.pdf,
  'blob.bin': Buffer.concat([Buffer.from('a\0'), randomBytes(5000)]),
};
const encoded = Object.entries(FILES).map(([path, bytes]) => ({
  path,
  encoding: 'base64',
  content: Buffer.from(bytes).toString('base64'),
}));
await api.must('PUT /sites/files', { files: encoded });

const open = (path, name = 'files') => page.goto(`https://${name}.berth.test:${server.ports.https}/${path}`);
const checkPage = async (t, name) =>
  t.same(await flawsOf(page, `viewer-${name}`), [], `${name} has no script, policy or accessibility problems`);
const rows = () =>
  page.locator('tbody tr').evaluateAll((all) => all.map((row) => [...row.cells].map((cell) => cell.textContent)));
const untilStatus = (text) => page.getByRole('status').filter({ hasText: text }).waitFor();
const openGraph = (name) => page.locator(`meta[property="og:${name}"]`).getAttribute('content');

t.test('Markdown renders tables, highlighted code and diagrams, and escapes raw HTML', async (t) => {
  await open('report.md');
  t.same([await page.title(), await openGraph('title')], ['Sales & "costs"', 'Sales & "costs"']);
  t.match(await openGraph('description'), /^The first quarter, in short\./);
  t.same(await rows(), [['North', '1,200']]);
  t.equal(await page.locator('.hljs-keyword').textContent(), 'const');
  await page.getByText('This diagram could not be drawn').waitFor();
  t.match(
    await page.locator('img.diagram').evaluate((image) => image.decode().then(() => decodeURIComponent(image.src))),
    'Build',
  );
  const text = await page.locator('article').textContent();
  t.match(text, SHOWN);
  t.notMatch(text, 'nobody');
  t.same(await page.locator('article a').allTextContents(), ['below', 'A badge']);
  t.equal(await page.locator('#by-region').count(), 1);
  await checkPage(t, 'markdown');
});

t.test('a CSV or TSV file is read in its own encoding, and can be sorted and filtered', async (t) => {
  const [tea, coffee, oil] = [
    ['Tea', '10,5', 'two\nlines; "quoted"'],
    ['Café', '9,75', '€ – ok'],
    ['Oil', '1.200,00', ''],
  ];
  for (const name of ['utf16', 'bom', 'ansi']) {
    await open(`${name}.csv`);
    t.same(
      [await page.locator('.note:not(.guess), th').allTextContents(), await rows()],
      [
        ['Prices for März', 'Item', 'Price', 'Note'],
        [tea, coffee, oil],
      ],
      name,
    );
    await page.getByRole('button', { name: 'Price' }).press('Enter');
    await page.locator('tbody tr:first-child', { hasText: 'Café' }).waitFor();
    t.same(await rows(), [coffee, tea, oil]);
  }
  await checkPage(t, 'table');
  await page.getByRole('searchbox').fill('LINES tea');
  await untilStatus('1 matching row');
  t.same(await rows(), [tea]);
  await open('cells.tsv');
  t.same((await rows())[1], [SHOWN, '2']);
  await page.getByRole('searchbox').fill('img');
  await untilStatus('1 matching row');
  t.same([await rows(), page.faults], [[[SHOWN, '2']], []]);
});

t.test('a 50 MB table shows its first rows without being downloaded, and the filter searches all rows', async (t) => {
  const lines = Array.from({ length: 200_000 }, (_, n) => `${n},"${'word '.repeat(48)}"\n`);
  await must(alice.ssh('deploy large - --as large.csv', { input: `n,text\n${lines.join('')}` }));
  const fetched = [];
  const record = (request) => fetched.push(request.url());
  page.on('request', record);
  t.teardown(() => page.off('request', record));
  const answer = await open('', 'large');
  t.ok((await answer.body()).length < 100_000);
  t.same([(await rows()).length, fetched.filter((url) => url.includes('raw'))], [200, []]);
  await page.getByRole('searchbox').fill('199999');
  await untilStatus('1 matching row');
  t.equal((await rows())[0][0], '199999');
});

t.test('JSON is shown as a tree with exact numbers and key order, and text and code as written', async (t) => {
  await open('data.json');
  t.match(await page.locator('.tree').textContent(), `id: 123456789012345678902: null1: "${SHOWN}"`);
  t.notOk(await page.getByText('true').isVisible());
  await page.getByRole('button', { name: 'Expand all' }).click();
  t.ok(await page.getByText('true').isVisible());
  await checkPage(t, 'json');
  await open('broken.json');
  t.match(await page.locator('.note').textContent(), /not valid JSON \(line 2/);
  await open('stray.txt');
  t.equal(
    await page.locator('pre').textContent(),
    'Zoë in Köln \ufffd, with more words after it than a stray byte spoils',
  );
  await open('notes.txt');
  t.equal(await page.locator('pre').textContent(), 'Grüße\nfrom Notepad');
  await open('main.py');
  t.equal(await page.locator('.hljs-string').textContent(), `"${SHOWN}"`);
  await checkPage(t, 'code');
});

t.test('folders, images, audio, video and PDFs each have a viewer', async (t) => {
  await open('');
  t.match(
    await page.locator('main').textContent(),
    /^photos.*<img src=x onerror=alert\(1\)>\[31m\\u202e\.txt.*What is here/s,
  );
  await checkPage(t, 'folder');
  await page.getByRole('link', { name: 'photos' }).click();
  t.same(await page.locator('.gallery a').allTextContents(), ['2.png', '3.svg', '10.png']);
  await checkPage(t, 'gallery');
  await page.getByRole('link', { name: '2.png' }).click();
  await page.waitForLoadState();
  t.equal(await page.locator('img').evaluate((image) => image.decode().then(() => image.naturalWidth)), 640);
  t.match(await openGraph('image'), /^https:\/\/files\.berth\.test:\d+\/photos\/2\.png\?raw=1$/);
  await checkPage(t, 'image');
  await Promise.all([page.waitForURL(/3\.svg$/), page.keyboard.press('ArrowRight')]);
  for (const [path, kind] of [
    ['sound.wav', 'audio'],
    ['film.webm', 'video'],
  ]) {
    await open(path);
    while ((await page.locator(kind).evaluate((element) => element.error?.message ?? element.readyState)) === 0)
      await page.waitForTimeout(50);
    t.equal(await page.locator(kind).evaluate((element) => element.error), null);
    await checkPage(t, kind);
  }
  const [inFrame] = await Promise.all([page.waitForResponse(/paper\.pdf\?raw/), open('paper.pdf')]);
  t.equal(inFrame.headers()['content-type'], 'application/pdf');
  await checkPage(t, 'pdf');
  await open('blob.bin');
  const [download] = await Promise.all([
    page.waitForEvent('download'),
    page.locator('main').getByRole('link', { name: 'Download' }).click(),
  ]);
  t.equal(download.suggestedFilename(), 'blob.bin');
  await checkPage(t, 'other');
});

t.test("a file's URL returns its exact bytes, except to a browser navigation or a link preview", async (t) => {
  for (const [path, bytes] of Object.entries(FILES))
    t.ok(
      (await server.get('files', `/${path.split('/').map(encodeURIComponent).join('/')}`)).bytes.equals(
        Buffer.from(bytes),
      ),
      JSON.stringify(path),
    );
  await open('report.md');
  t.equal(
    await page.evaluate(async () => (await fetch(location.href, { headers: { accept: 'text/html' } })).text()),
    REPORT,
  );
  t.equal((await server.get('files', '/report.md?raw=1', AS_PAGE)).text, REPORT);
  t.equal((await server.get('files', '/page.html', AS_PAGE)).text, '<h1>Its own</h1>');
  t.match((await server.get('files', '/report.md')).headers.vary, 'Accept, Sec-Fetch-Dest');
  t.match(
    (await server.get('files', '/report.md', { headers: { 'user-agent': 'Slackbot-LinkExpanding 1.0' } })).text,
    'og:title',
  );
  t.equal(await server.text('files', '/photos/'), '2.png\n3.svg\n10.png\n');
  await api.must('PUT /sites/pages', { files: { 'index.html': 'front', 'a.md': '# A' } });
  t.equal((await server.get('pages', '/a.md', AS_PAGE)).text, '# A', 'a site with pages has no viewers');
});

t.test('one command shares a file, which another site can embed only while it is public', async (t) => {
  t.match(await must(alice.ssh('deploy notes - --as report.md', { input: '# One line' })), /Live at/);
  const frame = `<iframe src="https://notes.berth.test:${server.ports.https}/?embed=1"></iframe>`;
  await api.must('PUT /sites/host', { files: { 'index.html': frame } });
  await open('', 'host');
  t.equal((await page.frameLocator('iframe').locator('body').textContent()).trim(), 'One line');
  await must(alice.ssh('share private notes'));
  t.equal((await server.get('notes', '/report.md?embed=1', AS_PAGE)).status, 404);
  const { headers } = await server.get('notes', '/report.md?embed=1', {
    headers: { authorization: `Bearer ${api.token}` },
  });
  t.match(headers, { 'cache-control': /^private/, 'content-security-policy': /frame-ancestors 'self'/ });
});

t.test('a download limit is exact under parallel requests, and viewing the page does not count', async (t) => {
  const { releaseUrl } = JSON.parse(
    await must(alice.ssh('publish limited --as plan.md --downloads 5 --json', { input: 'the plan' })),
  );
  await open('', 'limited');
  t.match(await page.locator('main').textContent(), /5 downloads left/);
  t.notMatch(await page.content(), 'the plan');
  await checkPage(t, 'limited');
  t.equal((await server.get('limited', '/plan.md', { method: 'HEAD' })).status, 200);
  const hosts = ['limited', new URL(releaseUrl).hostname.split('.')[0]];
  const ways = [{}, { range: 'bytes=1-' }, { 'if-none-match': '*' }];
  const answers = await Promise.all(
    Array.from({ length: 30 }, (_, n) => server.get(hosts[n % 2], '/plan.md', { headers: ways[n % 3] })),
  );
  t.same(
    answers.filter(({ status }) => status !== 410).map(({ text }) => text),
    Array(5).fill('the plan'),
  );
  t.equal((await page.reload()).status(), 410);
  await must(alice.ssh('set limited downloads=1'));
  t.match(await server.get('limited', '/plan.md'), { status: 200, headers: { 'cache-control': 'private, no-store' } });
  t.equal((await server.get('limited', '/plan.md')).status, 410);
  await must(alice.ssh('set limited downloads=off'));
  t.equal(await server.text('limited', '/plan.md'), 'the plan');
  t.match(await alice.ssh('set limited downloads=0'), { status: 2, stderr: /from 1 up, or off/ });
});

t.test('a file that is too complex to render is shown as plain text, and the next file renders normally', async (t) => {
  await api.must('PUT /sites/deep', { files: { 'deep.json': '['.repeat(30_000), 'a.md': '# After' } });
  t.match((await server.get('deep', '/deep.json', AS_PAGE)).text, /too complex.*\[\[\[/s);
  t.match((await server.get('deep', '/a.md', AS_PAGE)).text, '<h1 id="after">');
  t.same(server.errors(), []);
});
