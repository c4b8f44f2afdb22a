import assert from 'node:assert/strict';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import t from 'tap';
import { escapeHtml } from '#src/lib/text/strings.js';
import { createRedactor, redactStream } from '#src/services/site-services/redact.js';
import { madeOf, property } from '../../../support/property.js';
import { smallChunkSize, splitIntoChunks } from '../../chunks.js';

property(
  t,
  'a secret is redacted with any chunk size, and nothing else changes',
  madeOf('se', 'cret', 'secret/key', 'secret%2Fkey', ' ', '\xff'),
  smallChunkSize,
  async (text, size) => {
    const chunks = splitIntoChunks(Buffer.from(text, 'latin1'), size);
    const output = (await buffer(redactStream(chunks, ['secret/key']))).toString('latin1');
    assert.equal(
      output,
      text.replace(/secret(\/|%2F)key/g, (match) => '*'.repeat(match.length)),
    );
  },
);

t.test('a secret is redacted when only some of its characters are escaped', async (t) => {
  const redact = createRedactor(['sk-Test+Key/42=']);
  for (const escaped of ['sk-Test\\u002BKey\\/42\\u003d', 'sk-Test%2bKey/42%3D', 'sk-Test&#43;Key&#x2F;42='])
    t.match(redact(escaped), /^\*+$/, escaped);
});

t.test("chunk sizes do not reveal whether a guess at a secret's prefix is right", async (t) => {
  async function outputSizes(guess) {
    const input = [Buffer.from(`${'a'.repeat(200)}${guess}`), Buffer.from('.')];
    const sizes = [];
    for await (const chunk of redactStream(input, ['sk-Test+Key/42='])) sizes.push(chunk.length);
    return sizes;
  }
  t.strictSame(await outputSizes('sk-T'), await outputSizes('sk-X'));
});

property(
  t,
  'any secret is redacted as plain text, and when escaped for JSON, a URL or HTML',
  madeOf('a', 'B', '\\', '%', '%2b', '&', '&amp;', '"', '/', ' ', '+').map((middle) => `key${middle}end`),
  fc.constantFrom(String, (text) => JSON.stringify(text).slice(1, -1), encodeURIComponent, escapeHtml),
  (secret, encode) =>
    createRedactor([secret])(`(%41 ${encode(secret)})`) === `(%41 ${'*'.repeat(encode(secret).length)})`,
);

// This is not timed. The input is so large that a quadratic search would never finish.
t.test('a repetitive secret is found in linear time', async (t) => {
  for (const character of ['\\', '-']) {
    const [before, secret] = [character.repeat(4e5), `${character.repeat(3999)}x`];
    const redacted = createRedactor([secret])(before + secret);
    t.strictSame(
      [redacted.length, redacted.endsWith('*'.repeat(4000)), redacted.startsWith(before.slice(4000))],
      [404_000, true, true],
    );
  }
});
