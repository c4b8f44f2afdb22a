// Nothing here is timed. Where the point is speed, the input is so large that work which grew with its square would not end.
import t from 'tap';
import { parseHeaders } from '#src/core/apps/rules/headers.js';
import { parseRedirects } from '#src/core/apps/rules/redirects.js';
import { readJsonBody } from '#src/deploy/publish/payload.js';
import { browserName } from '#src/edge/http/browser-requests.js';
import { createForwarding } from '#src/edge/http/proxy-headers.js';
import { resolveSiteRequest } from '#src/edge/static/resolve-request.js';
import { readBufferedResponse } from '#src/services/llm/provider-response.js';
import { parseBody } from '#src/services/llm/request-body.js';
import { emptyReading, meterResponses } from '#src/services/llm/usage-meter.js';
import { createRedactor } from '#src/services/site-services/redact.js';
import { createManifests } from '#src/storage/blobs/manifest.js';
import { parseTree } from '#src/storage/git/object-reader.js';
import { noExtraItems } from '../support/patterns.js';

const numbered = (length, each) => Array.from({ length }, (_, at) => each(at));
const REQUEST = { host: 'h', segments: ['a'], query: '', trailingSlash: false, acceptLanguage: '', cookie: '' };

function answer(redirects, request, find = async () => undefined) {
  return resolveSiteRequest(
    { rules: { redirects, headers: [] }, varies: [], spa: false, find },
    { ...REQUEST, ...request },
  );
}

t.test('other work goes on while a long file of rules or a large tree is read', async (t) => {
  for (const read of [
    () => parseRedirects('/a /b\n'.repeat(5e4)),
    () => parseHeaders('/a\n'.repeat(5e4)),
    () => parseTree(Buffer.from(`100644 a\0${'x'.repeat(20)}`.repeat(2e5))),
  ])
    t.equal(await Promise.race([read(), new Promise((done) => setImmediate(done, 'other work'))]), 'other work');
});

t.test("a request's cookies, query and path are not read again for each rule", async (t) => {
  const { rules } = await parseRedirects('/* /x 302 Cookie=b\n/* b=1 /x\n/b* /x\n/* /last');
  const many = [...numbered(3e4, (at) => rules[at % 3]), { ...rules[3], from: [':a', '*'] }];
  const long = { cookie: 'a;'.repeat(2e5), query: 'a&'.repeat(2e5), segments: Array(1e6).fill('a') };
  t.match(await answer(many, long), { status: 301, headers: { location: /^\/last/ } });
});

t.test('a request is tried against 20 rules that lead nowhere, and no more', async (t) => {
  const { rules } = await parseRedirects('/* /missing 200\n/* /last');
  const after = (deadEnds) => answer([...Array(deadEnds).fill(rules[0]), rules[1]]);
  t.match(await after(19), { status: 301 });
  t.equal(await after(20), undefined);
});

t.test('a rule that would make each request costly is ignored, with its line', async (t) => {
  const splats = (count) => `/* ${'/:splat'.repeat(count)}\n`;
  t.match(
    await parseRedirects(splats(20) + splats(21)),
    noExtraItems({
      rules: { length: 1 },
      problems: [/line 2 .* 20 placeholders/],
    }),
  );
  const searched = (count) => `/*${'/:a'.repeat(count)}\n`;
  t.match(
    await parseHeaders(searched(4) + searched(5)),
    noExtraItems({
      rules: { length: 1 },
      problems: [/line 2 .* 4 placeholders/],
    }),
  );
  const names = await parseHeaders(numbered(201, (at) => `/*\nx-${at}: y\n`).join(''));
  t.match(names.problems, noExtraItems([/line 402 .* 200 different headers/]));
});

t.test('a long run of one character in a header is read in one pass', async (t) => {
  const headers = {
    'x-forwarded-for': `a${' '.repeat(5e6)}b`,
    connection: `a${' '.repeat(5e6)}b`,
    'user-agent': 'Edg'.repeat(2e6),
  };
  const request = { socket: { remoteAddress: '127.0.0.2' }, headers };
  const { addressOf, headersFor } = createForwarding({ trustedProxies: [] });
  t.same([addressOf(request), headersFor(request, { headers: [] })[1]], ['127.0.0.2', '127.0.0.2']);
  t.equal(browserName(request), 'an unknown program');
});

t.test('a secret that repeats itself is found in one pass', async (t) => {
  for (const character of ['\\', '-']) {
    const [before, secret] = [character.repeat(4e5), `${character.repeat(3999)}x`];
    const blotted = createRedactor([secret])(before + secret);
    t.same(
      [blotted.length, blotted.endsWith('*'.repeat(4000)), blotted.startsWith(before.slice(4000))],
      [404_000, true, true],
    );
  }
});

t.test('a folder that is larger than the whole cache is still read only once', async (t) => {
  const json = Buffer.from(
    JSON.stringify({ version: 1, entries: [['a', { type: 'link', target: 'x'.repeat(17e6) }]] }),
  );
  let reads = 0;
  const manifests = createManifests({ blobs: { read: async () => ++reads && json } });
  for (const name of ['b', 'c']) await manifests.find('root', [name]);
  t.equal(reads, 1);
});

t.test('JSON whose keys would be slow to parse is refused first', async (t) => {
  const withKey = (length) => Buffer.from(`{"${'k'.repeat(length)}": 1}`);
  const read = (source) => readJsonBody({ source, size: source.length }, 32e6);
  await t.resolves(Promise.all([read(withKey(16_000)), parseBody(withKey(16_000))]));
  await t.rejects(read(withKey(16_001)), /16 KB in one key/);
  await t.rejects(parseBody(withKey(16_001)), /key of more than 16000 bytes/);
  await t.rejects(read(Buffer.from(`{${numbered(100_001, (at) => `"k${at}":0`)}}`)), /100,000 keys in one object/);
});

t.test("a large answer is metered by its own usage, whatever it repeats of the caller's", async (t) => {
  const usage = { input_tokens: 70, output_tokens: 9000 };
  const own = { id: 'resp_1', object: 'response', output: ['x'.repeat(5e6)], service_tier: 'priority', usage };
  for (const repeated of [{ metadata: { usage: 'x' } }, { tools: [{ parameters: { usage: { input_tokens: 0 } } }] }]) {
    const reading = emptyReading();
    const source = [Buffer.from(JSON.stringify({ ...own, ...repeated }))];
    await readBufferedResponse({ source, onMessage: (message) => meterResponses(reading, message) }, false, () => {});
    t.match(
      reading,
      noExtraItems({ final: true, tier: 'priority', ids: ['resp_1'], usage: { input: 70, output: 9000 } }),
    );
  }
});
