import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import Papa from 'papaparse';
import t from 'tap';
import { renderJsonTree } from '#src/edge/viewers/json-tree.js';
import { renderMarkdown } from '#src/edge/viewers/markdown.js';
import { escapeHtml } from '#src/lib/text/strings.js';
import { resolveRouteUrl } from '#src/services/site-services/proxy-routes.js';
import { createRedactor, redactStream } from '#src/services/site-services/redact.js';
import { parseCellNumber, parseSheet } from '#src/web/browser/sheet.js';
import { noExtraItems } from '../support/patterns.js';
import { madeOf, property } from '../support/property.js';

const read = (text, partial = false) => parseSheet(Papa.parse, text, { tabs: false, partial });
const cell = madeOf('a', '1', ',', ';', '"', '\n', ' ', 'é').map((text) => `x${text}`);

property(
  t,
  'a table comes back whole, whatever its delimiter, line ends, title and blank rows',
  fc.array(fc.tuple(cell, cell, cell), { minLength: 2, maxLength: 6 }),
  fc.constantFrom(',', ';', '\t'),
  fc.constantFrom('\n', '\r\n', '\r'),
  fc.constantFrom('', 'A title\n', 'A title\n\n'),
  (rows, delimiter, lineEnd, title) => {
    const lines = [['a', 'b', 'c'], ...rows].map((row) => Papa.unparse([row], { delimiter }));
    const sheet = read(`${title}${lines.join('\n\n')}\n`.replaceAll('\n', lineEnd));
    return (
      JSON.stringify([sheet.notes.join(), sheet.header, sheet.rows]) ===
      JSON.stringify([title.trim(), ['a', 'b', 'c'], rows])
    );
  },
);

t.test('odd tables lose no cell', async (t) => {
  t.match(read('sep=|\r\na|b\r\n1,5|2'), noExtraItems({ header: ['a', 'b'], rows: [['1,5', '2']] }));
  t.match(read(',a\n0,1'), noExtraItems({ notes: { length: 0 }, header: ['Column 1', 'a'] }));
  t.match(read('a,b\n1,2,3\n4,5'), noExtraItems({ header: ['a', 'b', 'Column 3'] }));
  t.same(read('Name\nAnn\nBo\nCy').rows, [['Ann'], ['Bo'], ['Cy']]);
  t.match(read('name,age\nann,3\nbob,4\ncy,5,x,y'), noExtraItems({ header: ['name'], rows: { length: 3 } }));
  t.match(read('id,name,,\n1,2,3,4\n5,6,7,8'), noExtraItems({ header: ['id', 'name', 'Column 3'] }));
  t.match(read('a,b\n1,"open\n2,3'), { hasUnclosedQuote: true });
  t.same(read('a,b\n1,2\n3,"cut\nof', true).rows, [['1', '2']]);
});

t.test('numbers are read as people write them', async (t) => {
  const written = {
    '1,234.5': 1234.5,
    '1.234,5': 1234.5,
    '1 234,5': 1234.5,
    '-$5': -5,
    '12 %': 12,
    '1e3': 1000,
    '.5': 0.5,
    '0,125': 0.125,
    '1.234.567': 1234567,
  };
  for (const delimiter of [',', ';'])
    t.same(
      Object.keys(written).map((text) => parseCellNumber(text, delimiter)),
      Object.values(written),
    );
  t.same(
    [
      parseCellNumber('1,234', ','),
      parseCellNumber('1,234', ';'),
      parseCellNumber('1.234', ','),
      parseCellNumber('1.234', ';'),
    ],
    [1234, 1.234, 1.234, 1234],
  );
  t.notOk(['', 'n/a', '2026-01-02', '1.2.3'].some((text) => !Number.isNaN(parseCellNumber(text, ','))));
});

property(
  t,
  'no Markdown makes a tag, an attribute or a link that runs',
  madeOf(
    '<script>',
    '"',
    ' onerror=',
    '[a](',
    '![',
    '](',
    'javascript:',
    ')',
    '\n```',
    'js',
    'mermaid',
    '\n',
    '# ',
    '- [x] ',
    '|',
    '&#x6a;',
  ),
  (text) => !/<script|<[^>"]*(?:"[^"]*"[^>"]*)* on\w+=|(href|src)="javascript:/.test(renderMarkdown(text).markup),
);

property(t, 'any JSON is a tree with no markup of its own', fc.jsonValue(), (value) => {
  const { markup } = renderJsonTree(JSON.stringify({ '<i>': value }));
  return !/<(?!\/?(div|span|details|summary|button)\b)/.test(markup);
});

property(
  t,
  "a route's path stays under its URL, also when decoded again",
  madeOf('a', '/', '.', '..', '%2e', '%2F', '%25', '%5c', '\\', '?', '#', '@', ';', '\t', '2e'),
  (path) => {
    const url = resolveRouteUrl('https://api.test/v1/', path);
    const again = url && unescape(unescape(url.pathname));
    return (
      !url ||
      (url.origin === 'https://api.test' &&
        !url.search &&
        new URL(`https://api.test${again}`).pathname.startsWith('/v1/'))
    );
  },
);

property(
  t,
  'a secret is blotted out however the answer is cut up, and nothing else changes',
  madeOf('se', 'cret', 'secret/key', 'secret%2Fkey', ' ', '\xff'),
  fc.integer({ min: 1, max: 9 }),
  async (text, size) => {
    const chunks = (text.match(new RegExp(`.{1,${size}}`, 'g')) ?? []).map((part) => Buffer.from(part, 'latin1'));
    const passed = (await buffer(redactStream(chunks, ['secret/key']))).toString('latin1');
    return passed === text.replace(/secret(\/|%2F)key/g, (found) => '*'.repeat(found.length));
  },
);

t.test(
  'a secret is blotted out however it is escaped, and a good guess at its start is held no longer than a bad one',
  async (t) => {
    const secret = 'sk-Test+Key/42=';
    for (const spelt of ['sk-Test\\u002BKey\\/42\\u003d', 'sk-Test%2bKey/42%3D', 'sk-Test&#43;Key&#x2F;42='])
      t.match(createRedactor([secret])(spelt), /^\*+$/);
    async function lengths(guess) {
      const passed = [];
      for await (const chunk of redactStream([Buffer.from(`${'a'.repeat(200)}${guess}`), Buffer.from('.')], [secret]))
        passed.push(chunk.length);
      return passed;
    }
    t.same(await lengths('sk-T'), await lengths('sk-X'));
  },
);

property(
  t,
  'any secret is blotted out as it is, and as JSON, a URL or a page has it',
  madeOf('a', 'B', '\\', '%', '%2b', '&', '&amp;', '"', '/', ' ', '+').map((middle) => `key${middle}end`),
  fc.constantFrom(String, (text) => JSON.stringify(text).slice(1, -1), encodeURIComponent, escapeHtml),
  (secret, spell) => createRedactor([secret])(`(%41 ${spell(secret)})`) === `(%41 ${'*'.repeat(spell(secret).length)})`,
);

t.test('Markdown has footnotes, and line breaks in cells', async (t) => {
  t.match(
    renderMarkdown('A claim[^1]\n\n| a |\n|-|\n| b<br>c |\n\n[^1]: source').markup,
    /href="#fn1".*b<br>\nc.*id="fn1".*source/s,
  );
});
