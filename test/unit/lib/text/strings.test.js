import assert from 'node:assert/strict';
import t from 'tap';
import { contentLines, decodeText, printableJson } from '#src/lib/text/strings.js';
import { property } from '../../../support/property.js';
import { anyText, multilineText } from '../../generators.js';

t.test('text that is not UTF-8 is decoded as Windows-1252', async (t) => {
  t.equal(decodeText(Buffer.from([0x80, 0x96, 0xe9])), '€–é');
});

property(
  t,
  'contentLines skips comments and blank lines, and numbers lines as an editor does',
  multilineText,
  (text) => {
    const all = text.split(/\r\n?|\n/).map((line, index) => ({ number: index + 1, text: line.trim() }));
    assert.deepEqual(
      [...contentLines(text)],
      all.filter((line) => /^[^#]/.test(line.text)),
    );
  },
);

property(t, 'printableJson has no control characters, and parses to the same value', anyText, (text) => {
  assert.doesNotMatch(printableJson(text), /\p{Cc}/u);
  assert.equal(JSON.parse(printableJson(text)), text);
});
