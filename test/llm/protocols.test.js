import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import Anthropic from '@anthropic-ai/sdk';
import OpenAI from 'openai';
import t from 'tap';
import { Agent, fetch } from 'undici';
import { BODIES, startLlmServer, USUAL_COST } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { VENDOR_KEY } from '../support/vendor.js';

const { vendor, server, admin, customer } = await startLlmServer(t, { BERTH_LIMIT_LLM_REQUEST: '1MB' });
const lastSent = () => vendor.requests.at(-1);

function sdkClients({ token }) {
  const dispatcher = new Agent({
    allowH2: true,
    connect: { ca: server.ca, lookup: (_, __, done) => done(null, [{ address: '127.0.0.1', family: 4 }]) },
  });
  t.teardown(() => dispatcher.destroy());
  const [baseURL, shared] = [
    `https://localhost:${server.ports.https}/llm`,
    { apiKey: token, fetch, fetchOptions: { dispatcher } },
  ];
  return {
    openai: new OpenAI({ ...shared, baseURL: `${baseURL}/v1` }),
    anthropic: new Anthropic({ ...shared, baseURL, authToken: null }),
  };
}

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test("OpenAI's SDK works, and a streamed response costs the same as a complete one", async (t) => {
  const user = await customer();
  const { openai } = sdkClients(user);
  t.equal((await openai.chat.completions.create(BODIES.chat)).choices[0].message.content, 'Hello');
  for (const include of [undefined, false, true]) {
    const chunks = [];
    const options = include === undefined ? {} : { stream_options: { include_usage: include } };
    for await (const chunk of await openai.chat.completions.create({ ...BODIES.chat, stream: true, ...options }))
      chunks.push(chunk);
    t.equal(chunks.map(({ choices }) => choices[0]?.delta.content ?? '').join(''), 'Hello');
    t.equal(
      chunks.some(({ choices }) => choices.length === 0),
      include === true,
      'the usage chunk comes only if asked for',
    );
  }
  t.equal((await openai.responses.create(BODIES.responses)).output_text, 'Hello');
  t.equal((await openai.responses.stream(BODIES.responses).finalResponse()).output[0].content[0].text, 'Hello');
  const { calls, balance, held, keys } = await user.usage();
  t.has(
    calls,
    noExtraItems(
      Array(6).fill({
        fingerprint: user.key.fingerprint,
        model: 'gpt-test',
        input: 100,
        output: 50,
        cost: USUAL_COST,
        estimated: false,
      }),
    ),
  );
  t.has(
    { balance, held, keys },
    noExtraItems({ balance: '99.9937', held: '0.00', keys: [{ fingerprint: user.key.fingerprint, spent: '0.0063' }] }),
  );

  t.same(
    [...(await openai.embeddings.create({ model: 'text-embedding-3-small', input: 'Hi' })).data[0].embedding],
    [0.5, 1],
  );
  t.has(await user.lastCall(), { input: 100, output: 0, cost: '0.000002' }, 'at the price in the catalog');
  t.match((await openai.models.list()).data.map(({ id }) => id).join(), /^gpt-test,(?!.*claude)/);
  t.equal((await openai.models.retrieve('gpt-test')).id, 'gpt-test');
});

t.test("Anthropic's SDK works, with tools, and counting tokens is free", async (t) => {
  const user = await customer();
  const { anthropic } = sdkClients(user);
  const tool = { name: 'look', input: { file_id: 'mine' } };
  const asked = {
    ...BODIES.messages,
    tools: [{ name: 'look', input_schema: { type: 'object', properties: { file_id: {} } } }],
  };
  vendor.script = () => ({ tool });
  const [whole, streamed] = [
    await anthropic.messages.create(asked),
    await anthropic.beta.messages.stream({ ...asked, betas: ['some-beta'] }).finalMessage(),
  ];
  for (const { content } of [whole, streamed])
    t.has(content, noExtraItems([{ text: 'Hello' }, { type: 'tool_use', ...tool }]));
  t.has(lastSent(), {
    headers: { 'anthropic-beta': 'some-beta', 'anthropic-version': '2026-10-21', 'x-api-key': VENDOR_KEY },
  });
  await user.call('/messages?beta=true&other=1', BODIES.messages);
  t.equal(lastSent().url, '/v1/messages?beta=true');
  t.notMatch(JSON.stringify(vendor.requests), user.token);
  await anthropic.messages.create({
    ...asked,
    messages: [...asked.messages, { role: 'assistant', content: whole.content }],
  });

  vendor.script = () => ({});
  const before = await user.usage();
  t.has(before.calls.slice(0, 3), noExtraItems(Array(3).fill({ model: 'claude-test', cost: USUAL_COST })));
  t.same(await anthropic.messages.countTokens({ model: 'claude-test', messages: [] }), { input_tokens: 100 });
  t.same(await user.usage(), before);
  t.equal((await anthropic.models.list()).data[0].id, 'claude-test');
});

t.test('an empty balance gives a 402 that says how to add credit, and that SDKs do not retry', async (t) => {
  const poor = await customer(null);
  const sdk = sdkClients(poor);
  const advice = `admin credit ${poor.key.fingerprint}`;
  t.match(await sdk.openai.chat.completions.create(BODIES.chat).catch((error) => error), {
    status: 402,
    type: 'insufficient_quota',
    message: advice,
  });
  const error = await sdk.anthropic.messages.create(BODIES.messages).catch((failure) => failure);
  t.match(error, { status: 402, error: { type: 'error', error: { type: 'billing_error', message: advice } } });
  t.equal(error.headers.get('x-should-retry'), 'false');
});

t.test('a call needs a token with the llm scope', async (t) => {
  const user = await customer();
  const { token: other } = await user.json('token create --scope read');
  const sent = vendor.requests.length;
  for (const [key, status, message] of [
    [user.key.fingerprint, 401, 'A fingerprint is public'],
    ['berth-placeholder', 401, 'token create'],
    [other, 403, 'scope'],
  ])
    t.match(await user.call('chat', {}, { authorization: `Bearer ${key}` }), { status, text: message });
  t.equal(vendor.requests.length, sent);
  t.equal((await user.call('messages', {}, { authorization: '', 'x-api-key': user.token })).status, 200);
});

t.test('the parts of a request that Berth does not change are forwarded byte for byte', async (t) => {
  const user = await customer();
  const members = `"model": "gpt-test", "seed":12345678901234567890,\n"novel":{"9":1.0,"1":"\\u00e9,}"}, "messages":[{"role":"user","content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,${'A'.repeat(9e5)}"}}]}]`;
  await user.call('chat', `{${members}}`);
  t.ok(lastSent().raw === `{${members}}`);
  await user.call('chat', `{"stream_options":{"more":1},${members},"stream":true}`);
  t.ok(lastSent().raw === `{${members},"stream":true,"stream_options":{"more":1,"include_usage":true}}`);
});

t.test('events arrive one by one, and a slow reader slows the provider', async (t) => {
  const user = await customer();
  const stalled = await user.stall('messages');
  vendor.resume();
  await stalled.ended;

  const [response] = await once(
    user.open('chat', { stream: true, standIn: { words: ['x'.repeat(100_000)], times: 1000 } }),
    'response',
  );
  const seen = lastSent();
  await until(async () => seen.sent === (await sleep(300, seen)).sent);
  t.ok(seen.sent < 50e6, 'the provider has sent less than half of its 100 MB');
  let received = 0;
  for await (const chunk of response) received += chunk.length;
  t.ok(received > 100e6);
});

t.test("a request that cannot be priced, or that refers to another account's data, is never forwarded", async (t) => {
  const user = await customer();
  const sent = vendor.requests.length;
  const content = (part) => ({ messages: [{ role: 'user', content: [part] }] });
  for (const [kind, more, message, status = 400] of [
    ['chat', { model: 'unheard-of' }, 'has no price'],
    ['chat', { model: 'text-embedding-3-small' }, 'has no price'],
    ['chat', { model: 'gpt-4o-mini-search-preview' }, 'has no price'],
    ['chat', { service_tier: 'priority' }, 'service_tier'],
    ['chat', { models: ['expensive'] }, 'cannot price'],
    ['chat', { modalities: ['text', 'audio'] }, 'cannot price'],
    ['chat', content({ type: 'input_audio' }), 'cannot price'],
    ['chat', content({ type: 'file', file: { file_id: 'file-1' } }), 'this account did not create'],
    ['chat', { max_tokens: '5' }, 'whole number'],
    ['chat', { max_tokens: -1 }, 'whole number'],
    ['chat', { stream: 'yes' }, 'true or false'],
    ['chat', { Model: 'expensive' }, 'not a field'],
    ['chat', '{"model":"expensive","m\\u006fdel":"gpt-test"}', 'same key twice'],
    ['chat', '{"model":', 'not a JSON object'],
    ['chat', '['.repeat(300), 'nested'],
    ['chat', { pad: 'x'.repeat(1e6) }, 'larger than 1 MB', 413],
    ['responses', { background: true }, 'cannot price'],
    ['responses', { tools: [{ type: 'image_generation' }] }, 'cannot price'],
    ['responses', { tools: [{ type: 'web_search' }] }, 'Web search has no price'],
    ['responses', { tools: [{ type: 'shell', environment: { type: 'container_auto' } }] }, 'cannot price'],
    ['responses', { conversation: 'conv_1' }, 'this account did not create'],
    ['responses', { input: [{ id: 'msg_other', content: null }] }, 'this account did not create'],
    ['responses', { input: [{ id: 'ws_other', type: 'web_search_call', action: {} }] }, 'this account did not create'],
    ['responses', { type: 'tool_use', input: [{ type: 'input_file', file_id: 'f' }] }, 'this account did not create'],
    ['chat', Object.fromEntries(Array.from({ length: 2000 }, (_, index) => [index, 0])), '2000 in one object'],
    ['messages', { fallbacks: [{ model: 'expensive' }] }, 'cannot price'],
    ['messages', { speed: 'fast' }, 'cannot price'],
    ['messages', { tools: [{ type: 'advisor_20260301' }] }, 'cannot price'],
    [
      'messages',
      content({ type: 'tool_addition', tool: { type: 'tool_definition', definition: { type: 'advisor_20260301' } } }),
      'cannot price',
    ],
    ['messages', { container: 'container_1' }, 'this account did not create'],
    ['messages', { thread: { type: 'continue', previous_message_id: 'msg_1' } }, 'this account did not create'],
    ...['/files', '/messages/batches', '/responses/resp_1', '/responses/compact', '/chat/completions/../../files'].map(
      (path) => [path, '{}', 'That path is not supported', 404],
    ),
  ])
    t.match(await user.call(kind, more), { status, text: message }, `${kind} ${JSON.stringify(more).slice(0, 80)}`);
  t.equal(vendor.requests.length, sent);
});

t.test("a large response is charged by its usage, and counts against the account's share of memory", async (t) => {
  const user = await customer();
  const embed = (pad) => user.call('/embeddings', { model: 'gpt-test', input: 'Hi', standIn: { pad } });
  t.equal(JSON.parse((await embed(5e6)).text).pad.length, 5e6);
  t.has(await user.lastCall(), { input: 100, estimated: false });
  t.match(await embed(8e6), { status: 429, text: 'too many large requests and responses' });
});

t.test('only the account that created a stored response can refer to it', async (t) => {
  const user = await customer();
  const { openai } = sdkClients(user);
  const stranger = await customer();
  const [first, second] = [
    await openai.responses.create(BODIES.responses),
    await openai.responses.stream(BODIES.responses).finalResponse(),
  ];
  const references = [
    { previous_response_id: first.id },
    { previous_response_id: second.id },
    { input: [{ type: 'item_reference', id: second.output[0].id }] },
    { input: [{ type: 'reasoning', id: first.output[0].id, summary: [] }] },
  ];
  for (const more of references)
    t.same([(await user.call('responses', more)).status, (await stranger.call('responses', more)).status], [200, 400]);
});

t.test("a provider's error is passed on, without the operator's key, and costs nothing", async (t) => {
  const user = await customer();
  const before = await user.usage();
  for (const status of [401, 429, 500]) {
    const answer = await user.call('chat', { stream: true, standIn: { status } });
    t.has(answer, { status, headers: { 'retry-after': '7', 'openai-organization': undefined } });
    t.equal(JSON.parse(answer.text).error.message, 'Refused Bearer [hidden], or [hidden]');
  }
  t.match(
    (await user.call('chat', { stream: true, standIn: { words: [], ending: 'error' } })).text,
    'Overloaded for Bearer [hidden]',
  );
  t.same(await user.usage(), before);
  t.notMatch(server.running.stderr(), VENDOR_KEY);
});

t.test('another provider gets the models that are routed to it', async (t) => {
  const user = await customer();
  await must(
    admin.ssh(`admin provider add other --url ${vendor.url}/other/v1/ --models 'other/*'`, {
      input: '\ufeffother-secret\r\n',
    }),
  );
  t.match((await user.call('chat', { model: 'other/a' })).text, 'admin price set MODEL --provider other');
  await must(admin.ssh('admin price set other/a --provider other --input 1 --output 2'));
  await user.call('chat', { model: 'other/a' });
  t.has(lastSent(), { url: '/other/v1/chat/completions', headers: { authorization: 'Bearer other-secret' } });
  t.has(await user.lastCall(), { provider: 'other', cost: '0.0002' });
  await user.call('chat', { model: 'other/a', max_completion_tokens: 16 });
  t.has(
    lastSent().body,
    { max_tokens: 16 },
    'the older max_tokens is sent, since the provider may not know the newer name',
  );
  t.match(await user.json('llm models other/'), noExtraItems([{ model: 'other/a', input: '1.00', cacheRead: '1.00' }]));
  t.notMatch(
    (await must(admin.ssh('admin provider ls --json'))) +
      JSON.stringify(await server.sql("select encode(key, 'escape') from providers")),
    'other-secret',
  );

  await must(admin.ssh(`admin provider add other --url http://127.0.0.1:${server.ports.ssh}/v1 --no-key`));
  t.match(await user.call('chat', { model: 'other/a' }), { status: 502, text: 'could not be reached' });
  await must(admin.ssh('admin provider rm other --yes'));
  t.match(await user.call('chat', { model: 'other/a' }), { status: 400 });
  t.has(await user.usage(), { held: '0.00' });
});

t.test("an account's own key is used, metered and not charged", async (t) => {
  const user = await customer();
  const owner = await customer(null);
  await must(owner.ssh('llm key set anthropic', { input: 'my-own-secret\n' }));
  t.equal((await owner.call('messages', { model: 'unpriced', container: 'mine' })).status, 200);
  t.equal(lastSent().headers['x-api-key'], 'my-own-secret');
  t.has(
    await owner.usage(),
    noExtraItems({
      balance: '0.00',
      calls: [{ model: 'unpriced', input: 100, output: 50, cost: '0.00', ownKey: true }],
    }),
  );
  t.equal((await owner.call('chat')).status, 402);
  await user.call('messages');
  t.equal(lastSent().headers['x-api-key'], VENDOR_KEY);
  await must(owner.ssh('llm key rm anthropic'));
  t.equal((await owner.call('messages')).status, 402);
});
