import assert from 'node:assert/strict';
import { validateHeaderValue } from 'node:http';
import fc from 'fast-check';
import t from 'tap';
import { createRuleMatcher, parseRedirects } from '#src/core/apps/rules/redirects.js';
import { contentLines, decodeText } from '#src/lib/text/strings.js';
import { noExtraItems } from '../../../../support/patterns.js';
import { madeOf, property } from '../../../../support/property.js';
import { yieldsToEventLoop } from '../../../outcomes.js';
import { pathOf } from './generators.js';

const redirectsFile = madeOf(...'/,/a,*,:x,:splat, , /,\n,#,=,200, 302!,https://h,%,é,\\'.split(','));
const nonEmptyText = fc.string({ unit: 'binary', minLength: 1 });

const request = (segments, query = '') => ({
  host: 'h',
  segments,
  query,
  trailingSlash: false,
  acceptLanguage: '',
  cookie: '',
});

property(t, 'each line of _redirects becomes a rule or a reported problem', redirectsFile, async (text) => {
  const { rules, problems } = await parseRedirects(text);
  assert.equal(rules.length + problems.length, [...contentLines(text)].length);
});

property(
  t,
  "nothing in a visitor's URL can make a local redirect leave the site or break the header",
  fc.constantFrom('/* /:splat', '/:a/* /:a/:splat', '/* q=:q /:q', '/* q=:splat /:splat'),
  fc.array(fc.oneof(nonEmptyText, madeOf('/', '\\', 'evil.test', '\t', '\r\n').filter(Boolean)), { minLength: 1 }),
  madeOf('/', '\\', 'evil.test', '\t'),
  async (line, segments, value) => {
    const target = createRuleMatcher(request(segments, `q=${encodeURIComponent(value)}`))(
      (await parseRedirects(line)).rules[0],
    );
    validateHeaderValue('location', target);
    assert.equal(new URL(target, 'https://site.test/').host, 'site.test');
  },
);

property(
  t,
  'a redirect captures the same text as the equivalent regular expression',
  pathOf('a', 'b', ':x'),
  fc.constantFrom('', '/*', '/a*'),
  pathOf('a', 'b', 'ab'),
  async (start, end, path) => {
    const from = start.replace(/^\/$/, '') + end || '/';
    const names = [...(from.includes(':x') ? [':x'] : []), ...(end ? [':splat'] : [])];
    const { rules } = await parseRedirects(`${from} /to/${names.join('/')}`);
    const source = from.replace(/\/$/, '').replaceAll(':x', '([^/]+)').replace('/*', '(?:/|$)*').replace(/\*$/, '(.*)');
    const groups = new RegExp(`^${source}$`).exec(path.replace(/\/$/, ''))?.slice(1);
    // If two placeholders have the same name, the last one wins.
    const expected = groups && `/to/${groups.slice(groups.length - names.length).join('/')}`;
    assert.equal(createRuleMatcher(request(path.split('/').filter(Boolean)))(rules[0]), expected);
  },
);

property(
  t,
  '_redirects parses the same in UTF-8 and UTF-16, and with Windows line endings',
  fc.array(redirectsFile),
  async (lines) => {
    const text = `/first /rule\n${lines.join('\n')}`;
    const windows = `\ufeff${text.replaceAll('\n', '\r\n')}`;
    const littleEndian = Buffer.from(windows, 'utf16le');
    for (const bytes of [
      Buffer.from(windows),
      littleEndian,
      Buffer.from(littleEndian).swap16(),
      Buffer.from(text, 'utf16le'),
    ]) {
      assert.deepEqual(await parseRedirects(decodeText(bytes)), await parseRedirects(text));
    }
  },
);

t.test('parsing a long _redirects file yields to the event loop', async (t) => {
  t.ok(await yieldsToEventLoop(() => parseRedirects('/a /b\n'.repeat(5e4))));
});

t.test('a redirect with too many placeholders is ignored, and its line is reported', async (t) => {
  const ruleWith = (placeholders) => `/* ${'/:splat'.repeat(placeholders)}\n`;
  t.match(
    await parseRedirects(ruleWith(20) + ruleWith(21)),
    noExtraItems({ rules: { length: 1 }, problems: [/line 2 .* 20 placeholders/] }),
  );
});
