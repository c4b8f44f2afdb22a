import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseDotenv } from '#src/core/apps/dotenv.js';
import { madeOf, property } from '../../../support/property.js';
import { fileEncoder, malformedConfig } from '../../generators.js';
import { errorTextOf, passesOrSuggestsFix } from '../../outcomes.js';

const parseText = (text, encoding) => Object.fromEntries(parseDotenv(Buffer.from(text, encoding)));
const awkwardValue = madeOf('a', ' ', '#', '=', '\n', '"', "'", '\\', '$B', 'é', '`');

property(
  t,
  'quoted values round-trip in any encoding and with any line endings',
  fc.array(awkwardValue),
  fileEncoder,
  (values, encode) => {
    const text = values
      .map((value, index) => `# note\nexport V${index} = "${value.replace(/["\\]/g, '\\$&')}" # note\n`)
      .join('');
    assert.deepEqual([...parseDotenv(encode(text)).values()], values);
  },
);

t.test('comments, empty values, quotes and spaces are parsed', async (t) => {
  t.strictSame(parseText('A=x#y # note\nB=\nC= # note\nD=\'$A\\n\'\nE="1\\n2"\nF= a b \nA2=b=c'), {
    A: 'x#y',
    B: '',
    C: '',
    D: '$A\\n',
    E: '1\n2',
    F: 'a b',
    A2: 'b=c',
  });
});

t.test('a syntax error is reported with its line', async (t) => {
  for (const [text, message] of [
    ['A=1\nB="open\nC=3', 'Line 2 opens a quote'],
    ['A="a"b', 'Line 1 has text after'],
    ['A=1\n\nB: 2', 'Line 3 is not KEY=VALUE'],
  ])
    t.match(
      errorTextOf(() => parseText(text)),
      message,
    );
});

t.test('a file in a legacy code page is rejected, because a wrong guess would corrupt a secret', async (t) => {
  t.match(
    errorTextOf(() => parseText('A=1\nB=\x80', 'latin1')),
    'line 2, is not UTF-8',
  );
});

property(t, 'any text parses as a .env file, or is rejected with a suggested fix', malformedConfig, (text) =>
  passesOrSuggestsFix(() => parseDotenv(Buffer.from(text)) !== undefined),
);
