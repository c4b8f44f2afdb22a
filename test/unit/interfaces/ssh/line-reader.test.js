import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { readScriptLines } from '#src/interfaces/ssh/line-reader.js';
import { property } from '../../../support/property.js';
import { chunkedStream, smallChunkSize } from '../../chunks.js';
import { multilineText } from '../../generators.js';

property(
  t,
  "a script's lines are read in UTF-8 or UTF-16, with any chunk size",
  multilineText,
  smallChunkSize,
  fc.constantFrom('utf8', 'utf16le'),
  async (text, size, encoding) => {
    const lines = [];
    for await (const line of readScriptLines(chunkedStream(`\ufeff${text}`, size, encoding), 100)) lines.push(line);
    assert.deepEqual(lines.filter(Boolean), text.split(/[\r\n]/).filter(Boolean));
  },
);
