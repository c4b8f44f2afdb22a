import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { createKeyboard } from '#src/interfaces/ssh/keyboard.js';
import { property } from '../../../support/property.js';
import { chunkedStream, smallChunkSize } from '../../chunks.js';

property(
  t,
  'key presses and escape sequences are read with any chunk size',
  fc.array(fc.constantFrom('\x1b[A', '\x1b[1;5C', '\x1bOH', '\x1bb', '\t', '\x7f', 'a\x01')),
  smallChunkSize,
  async (pressed, size) => {
    const [signal, stopping] = [new AbortController().signal, new AbortController().signal];
    const keyboard = createKeyboard({ input: chunkedStream(pressed.join(''), size), signal, stopping });
    const keys = [];
    for (let key = await keyboard.next(); key; key = await keyboard.next()) keys.push(`${key}`);
    assert.deepEqual(
      keys,
      pressed.flatMap((key) => (key[0] === 'a' ? [...key] : key)),
    );
  },
);
