import assert from 'node:assert/strict';
import { once } from 'node:events';
import { PassThrough, Readable } from 'node:stream';
import fc from 'fast-check';
import Papa from 'papaparse';
import t from 'tap';
import { editEnvFile, parseEnvFile } from '#src/cli/service/env-file.js';
import { formatCsv } from '#src/commands/framework/text-layout.js';
import { parseReleaseName, releaseLabel, releaseName } from '#src/core/apps/release-name.js';
import { parseFileList } from '#src/deploy/publish/file-list.js';
import { readCookie, setCookieHeader } from '#src/edge/http/cookies.js';
import { hostOf, subdomainOf } from '#src/edge/http/host-header.js';
import { createForwarding, filterResponseHeaders } from '#src/edge/http/proxy-headers.js';
import { createSendFile } from '#src/edge/static/send-file.js';
import { createKeyboard } from '#src/interfaces/ssh/keyboard.js';
import { readScriptLines } from '#src/interfaces/ssh/line-reader.js';
import { eachLine } from '#src/lib/async/streams.js';
import { createNetworkMatcher, parseNetwork } from '#src/lib/net/ip-addresses.js';
import { outlineJson } from '#src/lib/text/json-outline.js';
import { contentLines } from '#src/lib/text/strings.js';
import { formatMib, parseMib } from '#src/lib/text/units.js';
import { relayEvents } from '#src/services/llm/provider-response.js';
import { retryAfterMs } from '#src/services/tls/renewal-times.js';
import { madeOf, property } from '../support/property.js';

const chunkSize = fc.integer({ min: 1, max: 9 });
const cutUp = (bytes, size) =>
  Array.from({ length: Math.ceil(bytes.length / size) }, (_, at) => bytes.subarray(at * size, (at + 1) * size));
const streamOf = (text, size, encoding) => Readable.from(cutUp(Buffer.from(text, encoding), size));

const sendFile = createSendFile({ limits: { cache: 1e6 } });
const position = fc.option(fc.nat(12), { nil: '', freq: 3 });
property(
  t,
  'a range is answered as RFC 9110 has it',
  fc.integer({ min: 1, max: 10 }),
  position,
  position,
  async (size, first, last) => {
    fc.pre(first === '' ? last !== '' : last === '' || last >= first);
    let answer;
    const response = {
      writeHead: (status, headers) => ({
        end: () => {
          answer = [status, headers['content-range']];
        },
      }),
    };
    const request = { method: 'HEAD', headers: { range: `bytes=${first}-${last}` } };
    await sendFile(request, response, { status: 200, headers: {}, file: { hash: 'a', size } });
    const start = first === '' ? Math.max(0, size - last) : first;
    const end = first === '' || last === '' ? size - 1 : Math.min(last, size - 1);
    assert.deepEqual(answer, start < size ? [206, `bytes ${start}-${end}/${size}`] : [416, `bytes */${size}`]);
  },
);

property(
  t,
  'a host is read as a URL has it, and is a subdomain only after a dot',
  fc.oneof(
    madeOf('a', 'B.', 'x-y.').map((start) => `${start}Berth.test`),
    fc.constantFrom('[::1]', '127.0.0.1', 'berth.test.'),
  ),
  fc.constantFrom('', ':', ':8443'),
  (name, port) => {
    const host = hostOf({ headers: { host: name + port } });
    assert.equal(host, new URL(`https://${name}${port}`).hostname.replace(/\.$/, ''));
    assert.equal(subdomainOf(host, 'berth.test'), /^(.+)\.berth\.test$/.exec(host)?.[1]);
  },
);

const dotted = (number) => [24, 16, 8, 0].map((shift) => (number >>> shift) & 255).join('.');
const uint32 = fc.nat(2 ** 32 - 1);
property(
  t,
  'a network holds the addresses that share its prefix',
  uint32,
  fc.nat(32),
  fc.nat(31),
  (base, prefix, bit) => {
    const holds = createNetworkMatcher([parseNetwork(`${dotted(base)}/${prefix}`)]);
    assert.deepEqual([holds(dotted(base)), holds(dotted(base ^ (1 << bit)))], [true, bit < 32 - prefix]);
  },
);

const { addressOf } = createForwarding({ trustedProxies: [parseNetwork('127.0.0.9')] });
property(
  t,
  'what a visitor puts in X-Forwarded-For never becomes their address',
  madeOf('127.0.0.9', '127.0.0.5', ',', ' ', 'x'),
  (claimed) => {
    const from = (remoteAddress, header) =>
      addressOf({ socket: { remoteAddress }, headers: { 'x-forwarded-for': header } });
    assert.deepEqual(
      [from('127.0.0.2', claimed), from('127.0.0.9', `${claimed} , 127.0.0.2`)],
      ['127.0.0.2', '127.0.0.2'],
    );
  },
);

property(
  t,
  'a cookie is read back from among any others',
  fc.stringMatching(/^[\w.-]+$/),
  madeOf('a', '=', ';', '"', ' ', 'berth-pass'),
  (value, others) => {
    const [pair] = setCookieHeader('pass', value, Date.now() + 1e4).split(';');
    assert.equal(readCookie({ headers: { cookie: `${others}; ${pair}; ${others}` } }, 'pass'), value);
  },
);

property(
  t,
  "a guest's cookie keeps no Domain",
  madeOf(';', '; ', '\t', 'Domain', 'dom', 'ain', '=', ';domain=x', 'x'),
  (attributes) => {
    const kept = filterResponseHeaders(['Set-Cookie', `a=1${attributes}`].map((text) => Buffer.from(text)))[
      'set-cookie'
    ];
    // As RFC 6265 splits it. With no value, the attribute means nothing.
    const pairs = kept
      .split(';')
      .slice(1)
      .map((each) => each.split('='));
    return kept.startsWith('a=1') && !pairs.some(([name, value]) => name.trim().toLowerCase() === 'domain' && value);
  },
);

property(
  t,
  'memory sizes, waits and the names of releases are read back',
  fc.integer({ min: 1, max: 9999 }),
  (number) => {
    const mib = number < 1024 ? number : number * 512;
    assert.equal(parseMib(formatMib(mib), 'M'), mib);
    const waits = [`${number}`, new Date(number * 1000).toUTCString()].map((header) => retryAfterMs(header, 0));
    assert.deepEqual(waits, [number * 1000, number * 1000]);
    const label = releaseLabel(number, 'a'.repeat(64));
    assert.deepEqual(parseReleaseName(releaseName(label, 'r1-a')), { label, site: 'r1-a' });
  },
);

const lines = madeOf('a', ' ', '#', 'é', '\n', '\r', '\r\n');
property(t, "a file's lines have the numbers that an editor shows", lines, (text) => {
  const all = text.split(/\r\n?|\n/).map((line, at) => ({ number: at + 1, text: line.trim() }));
  assert.deepEqual(
    [...contentLines(text)],
    all.filter((line) => /^[^#]/.test(line.text)),
  );
});

property(t, "a guest's lines do not depend on where chunks end", lines, chunkSize, async (text, size) => {
  const [stream, taken] = [streamOf(`${text}\n`, size), []];
  eachLine(stream, 3, (line) => taken.push(line));
  await once(stream, 'end');
  assert.deepEqual(
    taken,
    text.split('\n').map((line) => line.slice(0, 3)),
  );
});

property(
  t,
  "nor do a script's commands, in UTF-8 or UTF-16",
  lines,
  chunkSize,
  fc.constantFrom('utf8', 'utf16le'),
  async (text, size, encoding) => {
    const taken = [];
    for await (const line of readScriptLines(streamOf(`\ufeff${text}`, size, encoding), 100)) taken.push(line);
    assert.deepEqual(taken.filter(Boolean), text.split(/[\r\n]/).filter(Boolean));
  },
);

property(
  t,
  'nor do the keys pressed at a prompt',
  fc.array(fc.constantFrom('\x1b[A', '\x1b[1;5C', '\x1bOH', '\x1bb', '\t', '\x7f', 'a\x01')),
  chunkSize,
  async (pressed, size) => {
    const [signal, stopping] = [new AbortController().signal, new AbortController().signal];
    const keyboard = createKeyboard({ input: streamOf(pressed.join(''), size), signal, stopping });
    const keys = [];
    for (let key = await keyboard.next(); key; key = await keyboard.next()) keys.push(`${key}`);
    assert.deepEqual(
      keys,
      pressed.flatMap((key) => (key[0] === 'a' ? [...key] : key)),
    );
  },
);

property(
  t,
  "nor do a provider's events, which are passed on as they came",
  fc.array(madeOf('é', '\n', 'data: ', '"')),
  chunkSize,
  fc.constantFrom('\n', '\r\n'),
  async (texts, size, lineEnd) => {
    const sent = `${texts.map((text) => `event: e\ndata: ${JSON.stringify({ text })}\n\n`).join('')}data: [DONE]\n\n`;
    const [seen, response] = [[], new PassThrough()];
    await relayEvents(
      { source: streamOf(sent.replaceAll('\n', lineEnd), size), onMessage: ({ text }) => seen.push(text) },
      response,
      [],
    );
    assert.deepEqual([seen, `${response.read()}`], [texts, sent]);
  },
);

const inside = (value) => (typeof value === 'object' && value !== null ? Object.values(value) : undefined);
const depthOf = (value) => (inside(value) ? 1 + Math.max(0, ...inside(value).map(depthOf)) : 0);
const keysOf = (value) =>
  (inside(value) ?? []).reduce((sum, each) => sum + keysOf(each) + (Array.isArray(value) ? 0 : 1), 0);
property(
  t,
  'an outline agrees with the parsed JSON',
  fc.dictionary(madeOf('a', '"', '\\', ':', ',', '{', ']'), fc.jsonValue({ maxDepth: 3 })),
  fc.nat(2),
  async (given, indent) => {
    const text = JSON.stringify(given, undefined, indent);
    const [{ members, keys, depth }, value] = [
      await outlineJson(Buffer.from(text), { members: 100 }),
      JSON.parse(text),
    ];
    assert.deepEqual([JSON.parse(`{${members}}`), keys, depth], [value, keysOf(value), depthOf(value)]);
  },
);

property(
  t,
  'content is taken as base64 exactly when it decodes, with or without its padding',
  madeOf('A', 'QUJD', '+', '_', ' ', '\r\n', '!'),
  fc.constantFrom('', '=', '==\n'),
  (digits, padding) => {
    const works = (attempt) => {
      try {
        return attempt() !== undefined;
      } catch {
        return false;
      }
    };
    const files = [{ path: 'a', encoding: 'base64', content: digits + padding }];
    assert.equal(
      works(() => parseFileList(files, 1)),
      works(() => atob(digits.replaceAll('_', '/').replace(/\s/g, ''))),
    );
  },
);

property(
  t,
  "the service's settings are read back after an edit, and the rest are kept",
  madeOf('a', ' ', '#', '"', "'", '\\', '$', '\n', '='),
  (value) => {
    const edited = editEnvFile('# note\nA=1\nB="x y"', 'file', { A: value, C: value });
    assert.deepEqual(parseEnvFile(edited, 'file'), { A: value, B: 'x y', C: value });
  },
);

property(
  t,
  'CSV is read back by another parser, with no cell that would run',
  fc.array(madeOf('a', ',', '"', ';', '=', '@', ' '), { minLength: 2 }),
  (cells) => {
    const [read] = Papa.parse(formatCsv(cells, [])[0], { delimiter: ',' }).data;
    assert.deepEqual(
      read,
      cells.map((cell) => (/^ *[=@]/.test(cell) ? `'${cell}` : cell)),
    );
  },
);
