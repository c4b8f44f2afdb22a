import assert from 'node:assert/strict';
import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { readBufferedResponse, relayEvents } from '#src/services/llm/provider-response.js';
import { emptyReading, meterResponses } from '#src/services/llm/token-counter.js';
import { noExtraItems } from '../../../support/patterns.js';
import { madeOf, property } from '../../../support/property.js';
import { chunkedStream, smallChunkSize } from '../../chunks.js';

property(
  t,
  "a provider's events are metered and relayed unchanged, with any chunk size",
  fc.array(madeOf('é', '\n', 'data: ', '"')),
  smallChunkSize,
  fc.constantFrom('\n', '\r\n'),
  async (texts, size, lineEnd) => {
    const sent = `${texts.map((text) => `event: e\ndata: ${JSON.stringify({ text })}\n\n`).join('')}data: [DONE]\n\n`;
    const [seen, response] = [[], new PassThrough()];
    await relayEvents(
      { source: chunkedStream(sent.replaceAll('\n', lineEnd), size), onMessage: ({ text }) => seen.push(text) },
      response,
      [],
    );
    assert.deepEqual([seen, `${response.read()}`], [texts, sent]);
  },
);

t.test('a large response is billed by its own usage field, not by one that it echoes from the request', async (t) => {
  const usage = { input_tokens: 70, output_tokens: 9000 };
  const response = { id: 'resp_1', object: 'response', output: ['x'.repeat(5e6)], service_tier: 'priority', usage };
  for (const echoed of [{ metadata: { usage: 'x' } }, { tools: [{ parameters: { usage: { input_tokens: 0 } } }] }]) {
    const reading = emptyReading();
    const source = [Buffer.from(JSON.stringify({ ...response, ...echoed }))];
    await readBufferedResponse({ source, onMessage: (message) => meterResponses(reading, message) }, false, () => {});
    t.match(
      reading,
      noExtraItems({ final: true, tier: 'priority', ids: ['resp_1'], usage: { input: 70, output: 9000 } }),
    );
  }
});
