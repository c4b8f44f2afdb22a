import assert from 'node:assert/strict';
import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import t from 'tap';
import { eachLine, replaceInStream } from '#src/lib/async/streams.js';
import { madeOf, property } from '../../../support/property.js';
import { chunkedStream, smallChunkSize } from '../../chunks.js';
import { multilineText } from '../../generators.js';

property(
  t,
  'replaceInStream finds matches that span chunks',
  fc.array(madeOf('a', 'b', 'ab', 'aba', 'é')),
  async (texts) => {
    const chunks = texts.map((text) => Buffer.from(text));
    const output = await buffer(replaceInStream(chunks, 'aba', 'ab'));
    assert.equal(output.toString(), texts.join('').replaceAll('aba', 'ab'));
  },
);

property(
  t,
  'eachLine reports every line, cut to its limit, with any chunk size',
  multilineText,
  smallChunkSize,
  async (text, size) => {
    const [stream, lines] = [chunkedStream(`${text}\n`, size), []];
    eachLine(stream, 3, (line) => lines.push(line));
    await once(stream, 'end');
    assert.deepEqual(
      lines,
      text.split('\n').map((line) => line.slice(0, 3)),
    );
  },
);
