import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

export const VENDOR_KEY = 'sk-operator-0123456789abcdef';

const frame = (data, event) =>
  `${event ? `event: ${event}\n` : ''}data: ${typeof data === 'string' ? data : JSON.stringify(data)}\n\n`;
const namedEvent = (type, rest) => frame({ type, ...rest }, type);
let lastId = 0;

/**
 * Response builders for each endpoint. `whole` is the non-streaming response. `before`, `during` and `after` are the
 * stream's events around and including the output text.
 */
const RESPONSE_BUILDERS = {
  '/v1/chat/completions'({ model, stream_options: options }, { words, input, output, usage, tool, more }) {
    const counts = usage ?? { prompt_tokens: input, completion_tokens: output, total_tokens: input + output };
    const calls = tool && [
      {
        index: 0,
        id: 'call_1',
        type: 'function',
        function: { name: tool.name, arguments: JSON.stringify(tool.input) },
      },
    ];
    const finish = tool ? 'tool_calls' : 'stop';
    const chunk = (choices, rest) =>
      frame({ id: 'chatcmpl-1', object: 'chat.completion.chunk', model, choices, ...rest, ...more });
    return {
      whole: {
        id: 'chatcmpl-1',
        object: 'chat.completion',
        model,
        usage: counts,
        choices: [
          {
            index: 0,
            finish_reason: finish,
            message: { role: 'assistant', content: words.join(''), tool_calls: calls },
          },
        ],
        ...more,
      },
      before: [],
      during: words.map((content) => chunk([{ index: 0, delta: { role: 'assistant', content } }])),
      after: [
        chunk([{ index: 0, delta: { tool_calls: calls }, finish_reason: finish }]),
        ...(options?.include_usage ? [chunk([], { usage: counts })] : []),
        frame('[DONE]'),
      ],
    };
  },
  '/v1/responses'({ model }, { words, input, output, usage, items = [], early = null, more }) {
    const part = { type: 'output_text', text: words.join(''), annotations: [] };
    const item = { id: `msg_${++lastId}`, type: 'message', role: 'assistant', status: 'completed', content: [part] };
    const counts = usage ?? { input_tokens: input, output_tokens: output, total_tokens: input + output };
    const whole = {
      id: `resp_${lastId}`,
      object: 'response',
      model,
      status: 'completed',
      error: null,
      output: [item, ...items],
      usage: counts,
      ...more,
    };
    const where = { item_id: item.id, output_index: 0, content_index: 0 };
    return {
      whole,
      before: [
        namedEvent('response.created', { response: { ...whole, status: 'in_progress', output: [], usage: early } }),
        ...items.map((done) => namedEvent('response.output_item.done', { item: done })),
        namedEvent('response.output_item.added', { output_index: 0, item: { ...item, content: [] } }),
        namedEvent('response.content_part.added', { ...where, part: { ...part, text: '' } }),
      ],
      during: words.map((delta) => namedEvent('response.output_text.delta', { ...where, delta })),
      after: [
        namedEvent('response.output_item.done', { output_index: 0, item }),
        namedEvent('response.completed', { response: whole }),
      ],
    };
  },
  '/v1/embeddings'({ model, encoding_format: format }, { input, pad = 0 }) {
    const embedding = format === 'base64' ? Buffer.from(Float32Array.of(0.5, 1).buffer).toString('base64') : [0.5, 1];
    return {
      whole: {
        object: 'list',
        model,
        data: [{ object: 'embedding', index: 0, embedding }],
        pad: 'x'.repeat(pad),
        usage: { prompt_tokens: input, total_tokens: input },
      },
    };
  },
  '/v1/messages'({ model }, { words, input, output, usage, delta, tool }) {
    const counts = usage ?? { input_tokens: input, output_tokens: output };
    const toolUse = tool && { type: 'tool_use', id: 'toolu_1', ...tool };
    const stop = { stop_reason: tool ? 'tool_use' : 'end_turn', stop_sequence: null };
    const whole = {
      id: `msg_${++lastId}`,
      type: 'message',
      role: 'assistant',
      model,
      content: [{ type: 'text', text: words.join('') }, ...(toolUse ? [toolUse] : [])],
      usage: counts,
      ...stop,
    };
    const toolFrames = () => [
      namedEvent('content_block_start', { index: 1, content_block: { ...toolUse, input: {} } }),
      namedEvent('content_block_delta', {
        index: 1,
        delta: { type: 'input_json_delta', partial_json: JSON.stringify(toolUse.input) },
      }),
      namedEvent('content_block_stop', { index: 1 }),
    ];
    return {
      whole,
      before: [
        namedEvent('message_start', {
          message: { ...whole, content: [], stop_reason: null, usage: { ...counts, output_tokens: 1 } },
        }),
        namedEvent('content_block_start', { index: 0, content_block: { type: 'text', text: '' } }),
        namedEvent('ping'),
      ],
      during: words.map((text) => namedEvent('content_block_delta', { index: 0, delta: { type: 'text_delta', text } })),
      after: [
        namedEvent('content_block_stop', { index: 0 }),
        ...(toolUse ? toolFrames() : []),
        namedEvent('message_delta', { delta: stop, usage: delta ?? { output_tokens: counts.output_tokens } }),
        namedEvent('message_stop'),
      ],
    };
  },
  '/v1/messages/count_tokens': (_, { input }) => ({ whole: { input_tokens: input } }),
};

/**
 * Returns the error that a real provider would give for a request, if any. It checks only fields that the proxy edits.
 */
function validationError(
  path,
  { max_tokens: cap, max_output_tokens: outputCap, thinking, stream, stream_options: options },
  headers,
) {
  if (options && !stream) return 'stream_options needs stream';
  if (outputCap < 16) return 'max_output_tokens is below 16';
  if (path !== '/v1/messages') return undefined;
  if (!Number.isInteger(cap) || !headers['anthropic-version']) return 'max_tokens and anthropic-version are required';
  return thinking?.type === 'enabled' && !(thinking.budget_tokens >= 1024 && thinking.budget_tokens < cap)
    ? 'bad budget_tokens'
    : undefined;
}

/**
 * Starts a fake OpenAI and Anthropic API on loopback. The request's `standIn` field, or else `vendor.script(body)`,
 * scripts the response:
 * - `words` is the output text, and `tool` is a tool call.
 * - `input` and `output` are token counts, and `usage` replaces the whole usage object.
 * - `status` makes the request fail with that status.
 * - `wait` is the delay in ms before responding, and `gap` is the delay between words.
 * - `ending` interrupts a stream: 'stall' (until `vendor.resume()`), 'error', 'reset' or 'short'.
 */
export async function startVendor(t) {
  const stalled = new Set();
  const vendor = {
    requests: [],
    open: 0,
    script: () => ({}),
    keep: true,
    resume: () => [...stalled].map((resume) => resume()),
  };

  async function respond(request, response) {
    const raw = Buffer.concat(await request.toArray()).toString();
    const [body, path] = [JSON.parse(raw), request.url.replace(/^\/other|\?.*/g, '')];
    const recorded = { url: request.url, headers: request.headers, body, raw, sent: 0 };
    if (vendor.keep) vendor.requests.push(recorded);
    const script = { words: ['Hel', 'lo'], input: 100, output: 50, ...(body.standIn ?? vendor.script(body)) };
    script.output = Math.min(
      script.output,
      body.max_completion_tokens ?? body.max_tokens ?? body.max_output_tokens ?? 1e9,
    );
    if (script.wait) await sleep(script.wait);
    const problem = validationError(path, body, request.headers);
    const key = request.headers['x-api-key'] ?? request.headers.authorization;
    if (problem || script.status) {
      const error = { type: 'api_error', message: problem ?? `Refused ${key}, or ${VENDOR_KEY.slice(0, 6)}****cdef` };
      return response
        .writeHead(script.status ?? 400, {
          'content-type': 'application/json',
          'retry-after': '7',
          'openai-organization': 'operator',
        })
        .end(JSON.stringify({ type: 'error', error }));
    }
    const { whole, before, during, after } = RESPONSE_BUILDERS[path](body, script);
    if (!body.stream)
      return response
        .writeHead(200, { 'content-type': 'application/json', 'request-id': 'req_1' })
        .end(JSON.stringify(whole));

    response.writeHead(200, { 'content-type': 'text/event-stream; charset=utf-8' });
    response.write(before.join(''));
    for (let round = 0; round < (script.times ?? 1); round++) {
      for (const event of during) {
        if (response.destroyed) return;
        recorded.sent += event.length;
        if (!response.write(event)) await once(response, 'drain');
        if (script.gap) await sleep(script.gap);
      }
    }
    if (script.ending === 'stall')
      await new Promise(
        (resume) => stalled.add(resume) && response.on('close', () => stalled.delete(resume) && resume()),
      );
    if (script.ending === 'reset') return response.write('', () => response.destroy());
    if (script.ending === 'error')
      return response.end(
        namedEvent('error', { error: { type: 'overloaded_error', message: `Overloaded for ${key}` } }),
      );
    response.end(script.ending === 'short' ? '' : after.join(''));
  }

  const server = createServer({ keepAliveTimeout: 600_000 }, (request, response) => {
    vendor.open++;
    response.on('close', () => vendor.open--);
    respond(request, response).catch(() => response.destroy());
  });
  await once(server.listen(0, '127.0.0.1', 4096), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  vendor.url = `http://127.0.0.1:${server.address().port}`;
  vendor.settings = {
    BERTH_OPENAI_URL: `${vendor.url}/v1`,
    BERTH_OPENAI_KEY: VENDOR_KEY,
    BERTH_ANTHROPIC_URL: vendor.url,
    BERTH_ANTHROPIC_KEY: VENDOR_KEY,
  };
  return vendor;
}
