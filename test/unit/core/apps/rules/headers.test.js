import assert from 'node:assert/strict';
import { validateHeaderName, validateHeaderValue } from 'node:http';
import t from 'tap';
import { headersFor, parseHeaders } from '#src/core/apps/rules/headers.js';
import { noExtraItems } from '../../../../support/patterns.js';
import { madeOf, property } from '../../../../support/property.js';
import { arrayOf } from '../../../generators.js';
import { yieldsToEventLoop } from '../../../outcomes.js';

const headersFile = madeOf('/*\n', '/a', '\n', ' ', 'X-A', ':', ': v', 'é', '\0', '\u2028', '#', 'Set-Cookie');

property(t, 'every header from _headers is valid HTTP, and none sets a cookie', headersFile, async (text) => {
  for (const [name, value] of Object.entries(await headersFor((await parseHeaders(`/*\n${text}`)).rules, ['a']))) {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    assert.notEqual(name, 'set-cookie');
  }
});

t.test('parsing a long _headers file yields to the event loop', async (t) => {
  t.ok(await yieldsToEventLoop(() => parseHeaders('/a\n'.repeat(5e4))));
});

t.test('a header rule that would slow every request is ignored, and its line is reported', async (t) => {
  const patternWith = (placeholders) => `/*${'/:a'.repeat(placeholders)}\n`;
  t.match(
    await parseHeaders(patternWith(4) + patternWith(5)),
    noExtraItems({ rules: { length: 1 }, problems: [/line 2 .* 4 placeholders/] }),
  );
  const { problems } = await parseHeaders(arrayOf(201, (index) => `/*\nx-${index}: y\n`).join(''));
  t.match(problems, noExtraItems([/line 402 .* 200 different headers/]));
});
