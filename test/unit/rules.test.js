import assert from 'node:assert/strict';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import fc from 'fast-check';
import t from 'tap';
import { headersFor, parseHeaders } from '#src/core/apps/rules/headers.js';
import { compileGlob, matchGlob } from '#src/core/apps/rules/path-pattern.js';
import { createRuleMatcher, parseRedirects } from '#src/core/apps/rules/redirects.js';
import { contentLines, decodeText } from '#src/lib/text/strings.js';
import { madeOf, property } from '../support/property.js';

const redirectsFile = madeOf(
  '/',
  '/a',
  '*',
  ':x',
  ':splat',
  ' ',
  ' /',
  '\n',
  '#',
  '=',
  '200',
  ' 302!',
  'https://h',
  '%',
  'é',
  '\\',
);
const headersFile = madeOf('/*\n', '/a', '\n', ' ', 'X-A', ':', ': v', 'é', '\0', '\u2028', '#', 'Set-Cookie');
const request = (segments, query = '') => ({
  host: 'h',
  segments,
  query,
  trailingSlash: false,
  acceptLanguage: '',
  cookie: '',
});
const anyText = fc.string({ unit: 'binary', minLength: 1 });

property(t, 'each line of _redirects is a rule or a reported problem', redirectsFile, async (text) => {
  const { rules, problems } = await parseRedirects(text);
  assert.equal(rules.length + problems.length, [...contentLines(text)].length);
});

property(
  t,
  "nothing in a visitor's URL can make a local redirect leave the site or break the header",
  fc.constantFrom('/* /:splat', '/:a/* /:a/:splat', '/* q=:q /:q', '/* q=:splat /:splat'),
  fc.array(fc.oneof(anyText, madeOf('/', '\\', 'evil.test', '\t', '\r\n').filter(Boolean)), { minLength: 1 }),
  madeOf('/', '\\', 'evil.test', '\t'),
  async (line, segments, value) => {
    const target = createRuleMatcher(request(segments, `q=${encodeURIComponent(value)}`))(
      (await parseRedirects(line)).rules[0],
    );
    validateHeaderValue('location', target);
    assert.equal(new URL(target, 'https://site.test/').host, 'site.test');
  },
);

property(t, 'whatever _headers yields can be sent', headersFile, async (text) => {
  for (const [name, value] of Object.entries(await headersFor((await parseHeaders(`/*\n${text}`)).rules, ['a']))) {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    assert.notEqual(name, 'set-cookie');
  }
});

const segments = (...pieces) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 4 }).map((each) => `/${each.join('/')}`);
property(
  t,
  'a header pattern matches what the equivalent regular expression does',
  segments('a', 'b', '*', 'a*', '*b', 'a*b', ':x'),
  segments('a', 'b', 'ab', 'aab', 'ba'),
  (pattern, path) => {
    const expression = new RegExp(`^${pattern.replaceAll('*', '.*').replaceAll(':x', '[^/]+')}$`);
    assert.equal(matchGlob(compileGlob(pattern), path), expression.test(path));
  },
);

property(
  t,
  'a redirect captures what the equivalent regular expression does',
  segments('a', 'b', ':x'),
  fc.constantFrom('', '/*', '/a*'),
  segments('a', 'b', 'ab'),
  async (start, end, path) => {
    const from = start.replace(/^\/$/, '') + end || '/';
    const names = [...(from.includes(':x') ? [':x'] : []), ...(end ? [':splat'] : [])];
    const { rules } = await parseRedirects(`${from} /to/${names.join('/')}`);
    const source = from.replace(/\/$/, '').replaceAll(':x', '([^/]+)').replace('/*', '(?:/|$)*').replace(/\*$/, '(.*)');
    const groups = new RegExp(`^${source}$`).exec(path.replace(/\/$/, ''))?.slice(1);
    // Of two placeholders with one name, the last counts.
    const expected = groups && `/to/${groups.slice(groups.length - names.length).join('/')}`;
    assert.equal(createRuleMatcher(request(path.split('/').filter(Boolean)))(rules[0]), expected);
  },
);

property(t, 'a file means the same however it was saved', fc.array(redirectsFile), async (lines) => {
  const text = `/first /rule\n${lines.join('\n')}`;
  const windows = `\ufeff${text.replaceAll('\n', '\r\n')}`;
  const wide = Buffer.from(windows, 'utf16le');
  for (const bytes of [Buffer.from(windows), wide, Buffer.from(wide).swap16(), Buffer.from(text, 'utf16le')]) {
    assert.deepEqual(await parseRedirects(decodeText(bytes)), await parseRedirects(text));
  }
});
