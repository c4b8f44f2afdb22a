import t from 'tap';
import { startLlmServer, USUAL_COST } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { createUser } from '../support/user.js';

const { vendor, server, admin, customer, withToken } = await startLlmServer(t, { BERTH_LIMIT_LLM_WAIT: '3s' });
const lastSent = () => vendor.requests.at(-1).body;

t.test('each kind of token is charged once, at its own rate', async (t) => {
  const user = await customer();
  const cached = { input_tokens: 100, cache_read_input_tokens: 900, output_tokens: 50 };
  const cachedForAnHour = {
    cache_creation_input_tokens: 500,
    cache_creation: { ephemeral_5m_input_tokens: 0, ephemeral_1h_input_tokens: 500 },
  };
  const search = { model: 'gpt-5', tools: [{ type: 'web_search' }] };
  await must(
    admin.ssh(
      'admin price set bare --provider openai --input 2 --output 4 --long-above 1000 --long-input 4 --long-output 6',
    ),
  );
  const chat = (input, output, more) => ({
    usage: { prompt_tokens: input, completion_tokens: output, total_tokens: input + output, ...more },
  });
  const cases = [
    ['messages', { usage: cached, delta: cached }, { input: 100, cacheRead: 900, output: 50, cost: '0.00132' }],
    [
      'messages',
      { usage: cached, delta: { input_tokens: null, output_tokens: 50 } },
      { input: 100, cacheRead: 900, output: 50, cost: '0.00132' },
    ],
    [
      'messages',
      { usage: cached, delta: { input_tokens: 300, output_tokens: 50 } },
      { input: 300, cacheRead: 900, cost: '0.00192' },
    ],
    [
      'messages',
      {
        usage: { input_tokens: 200, cache_read_input_tokens: 800, ...cachedForAnHour },
        delta: { cache_creation_input_tokens: 500, output_tokens: 0 },
      },
      { input: 200, cacheWrite: 500, cost: '0.00384' },
    ],
    [
      'messages',
      {
        delta: {
          output_tokens: 50,
          iterations: [
            { type: 'compaction', input_tokens: 1000, output_tokens: 10 },
            { type: 'message', input_tokens: 100 },
          ],
        },
      },
      { input: 1100, output: 60 },
    ],
    [
      'chat',
      chat(1000, 0, { prompt_tokens_details: { cached_tokens: 800 } }),
      { input: 200, cacheRead: 800, cost: '0.00084' },
    ],
    ['chat', chat(0, 500, { completion_tokens_details: { reasoning_tokens: 400 } }), { output: 500, cost: '0.0075' }],
    [
      'chat',
      chat(0, 100, { completion_tokens_details: { reasoning_tokens: 400 }, total_tokens: 500 }),
      { output: 500, cost: '0.0075' },
    ],
    ['chat', chat(1000, 0, { prompt_tokens_details: { cached_tokens: 1000 } }), { cost: '0.002' }, { model: 'bare' }],
    ['chat', chat(1001, 100), { cost: '0.004604' }, { model: 'bare' }],
    ['chat', {}, { cost: '0.000625' }, { model: 'gpt-5' }],
    ['chat', { more: { service_tier: 'priority' } }, { cost: '0.00125' }, { model: 'gpt-5' }],
    ['chat', { more: { service_tier: 'default' } }, { cost: '0.000625' }, { model: 'gpt-5', service_tier: 'priority' }],
    ['responses', { items: [{ type: 'web_search_call' }, { type: 'web_search_call' }] }, { cost: '0.020625' }, search],
    ['messages', { input: 200_001, output: 0 }, { cost: '1.200006' }, { model: 'claude-sonnet-4-5-20250929' }],
  ];
  for (const [kind, standIn, , more] of cases)
    t.equal((await user.call(kind, { stream: true, standIn, ...more })).status, 200);
  t.has(
    (await user.usage()).calls.reverse(),
    noExtraItems(cases.map(([, , expected]) => ({ ...expected, estimated: false }))),
  );

  await must(admin.ssh('admin price markup 12.34'));
  await user.call('chat');
  await must(admin.ssh('admin price markup 0'));
  t.equal((await user.lastCall()).cost, '0.00117957');
});

t.test('a call gets one ledger entry however it ends, and an estimated one is marked', async (t) => {
  const user = await customer();
  const fiveWords = { words: Array(5).fill('word') };
  // Waits for the calls to settle, checks how many there are, and returns the newest.
  const expectCalls = async (count) => {
    await until(() => vendor.open === 0);
    const { calls } = await user.settled();
    t.equal(calls.length, count);
    return calls[0];
  };

  (await user.stall('messages', {}, fiveWords)).destroy();
  t.has(
    await expectCalls(1),
    { input: 100, output: 5, estimated: true },
    'the client disconnected early, so the provider was stopped',
  );
  const nearlyDone = await user.stall('chat');
  await nearlyDone.destroy().ended;
  vendor.resume();
  t.has(await expectCalls(2), { cost: USUAL_COST, estimated: false }, 'the client disconnected just before the usage');

  const sent = vendor.requests.length;
  const impatient = user.open('chat', { standIn: { wait: 2500 } });
  await until(() => vendor.requests.length > sent);
  impatient.destroy();
  t.has(
    await expectCalls(3),
    { cost: USUAL_COST, estimated: false },
    'the client disconnected before a complete response',
  );
  t.equal(vendor.requests.length, sent + 1);

  await user.call('chat', { stream: true, standIn: { ...fiveWords, ending: 'short' } });
  t.has(await expectCalls(4), { output: 5, estimated: true }, 'the provider sent no usage');
  await t.rejects(
    user.call('responses', { stream: true, standIn: { ...fiveWords, ending: 'reset' } }),
    'a broken stream does not look complete',
  );
  t.has(await expectCalls(5), { output: 5, estimated: true });
  await user.call('messages', { stream: true, standIn: { words: [], ending: 'error' } });
  t.has(await expectCalls(6), { input: 100, output: 1, estimated: false }, 'an error event is not output');

  for (const [index, signal] of ['SIGKILL', 'SIGTERM'].entries()) {
    await user.stall('messages');
    t.not((await user.usage()).held, '0.00');
    await server.stop(signal);
    await server.start();
    t.has(await user.usage(), { held: '0.00', calls: { length: 7 + index, 0: { estimated: true } } }, signal);
  }
});

t.test('an estimate counts web searches, and ignores zero usage at the start of a stream', async (t) => {
  const user = await customer();
  const standIn = {
    ending: 'short',
    early: { input_tokens: 0, output_tokens: 0 },
    items: Array(3).fill({ type: 'web_search_call' }),
  };
  await user.call('responses', { model: 'gpt-5', stream: true, tools: [{ type: 'web_search' }], standIn });
  t.match(await user.lastCall(), { estimated: true, output: 2, cost: /^0\.030\d+$/ });
  await user.call('chat', { stream: true, max_tokens: 10, standIn: { ending: 'short', wait: 5500 } });
  t.has(
    await user.lastCall(),
    { estimated: true, output: 10 },
    'a long silence is counted as reasoning, up to the cap',
  );
});

t.test('a small request that links to a document needs enough balance for a large one', async (t) => {
  const user = await customer('0.04');
  const content = [{ type: 'document', source: { type: 'url', url: 'https://example.test/a.pdf' } }];
  t.equal((await user.call('messages', { messages: [{ role: 'user', content }] })).status, 402);
});

t.test("a dead server's reservation is settled by another server when it expires", async (t) => {
  const user = await customer();
  await user.call('chat');
  await server.sql(
    `insert into holds select gen_random_uuid(), account_id, 5, to_jsonb(l) || '{"cost": "7"}', 'another', now() from ledger l order by id desc limit 1`,
  );
  t.has((await user.settled()).calls, noExtraItems([{ cost: '0.000000007' }, { cost: USUAL_COST }]));
});

t.test('with credit for about one call, a hundred concurrent calls never take the balance below zero', async (t) => {
  for (const [kind, stream] of [
    ['chat', false],
    ['messages', true],
  ]) {
    const user = await customer('0.0012');
    const asked = {
      stream,
      max_tokens: 50,
      messages: [{ role: 'user', content: 'four'.repeat(100) }],
      standIn: { wait: 100 },
    };
    const statuses = (await Promise.all(Array.from({ length: 100 }, () => user.call(kind, asked)))).map(
      ({ status }) => status,
    );
    t.same(statuses.sort(), [200, ...Array(99).fill(402)]);
    t.match(await user.usage(), { held: '0.00', balance: /^0\.000\d+$/, calls: { length: 1 } });
  }
});

t.test('a small balance lowers the output cap, keeps the request valid, and says so in a header', async (t) => {
  const greedy = { standIn: { input: 5, output: 1e6 } };
  const thinking = { type: 'enabled', budget_tokens: 30_000 };
  for (const [credit, kind, more, field, expected = {}] of [
    ['0.01', 'chat', {}, 'max_completion_tokens'],
    ['0.01', 'chat', { max_tokens: 1e6 }, 'max_tokens', { max_completion_tokens: undefined }],
    ['0.01', 'responses', {}, 'max_output_tokens'],
    ['0.01', 'messages', { max_tokens: 128_000, thinking }, 'max_tokens', { thinking: { type: 'disabled' } }],
    ['0.30', 'messages', { max_tokens: 128_000, thinking }, 'max_tokens', { thinking: { type: 'enabled' } }],
    ['1.00', 'chat', { model: 'gpt-4o' }, 'max_completion_tokens', { max_completion_tokens: 16_384 }],
  ]) {
    const user = await customer(credit);
    const { status, headers } = await user.call(kind, { ...greedy, ...more });
    t.same([status, headers['x-berth-max-tokens']], [200, `${lastSent()[field]}`]);
    t.has(lastSent(), expected);
    t.ok(lastSent()[field] > 600);
    t.notMatch((await user.usage()).balance, '-');
  }
  const rich = await customer();
  t.equal((await rich.call('chat')).headers['x-berth-max-tokens'], undefined);
  t.has(lastSent(), { max_completion_tokens: undefined });
});

t.test('a call waits a limited time for money that other calls have reserved', async (t) => {
  const user = await customer('0.01');
  const first = await user.stall('chat');
  t.match(await user.call('chat'), {
    status: 429,
    headers: { 'retry-after': '5' },
    text: 'You can spend $0.01, but $0.01 of that is held',
  });
  const second = user.call('chat');
  await user.usage();
  vendor.resume();
  await first.ended;
  t.equal((await second).status, 200);

  await user.call('chat', { standIn: { input: 10_000 } });
  t.has(await user.usage(), { balance: '-0.02285' }, 'usage above the reservation is charged');
  t.match(await user.call('chat'), { status: 402, text: 'is -$0.02285, with $0.00 held' });
});

t.test('removing a key or a token, or locking the account, stops spending at once', async (t) => {
  const user = await customer();
  const laptop = await createUser(server, 'git');
  await user.call('chat');
  await must(laptop.join((await user.json('key add')).code));
  const added = await withToken(laptop);
  const mixed = await Promise.all([user, added, user, added].map((each) => each.call('chat')));
  t.same(
    mixed.map(({ status }) => status),
    [200, 200, 200, 200],
    'a new key works at once',
  );
  const revocations = [
    [await withToken(laptop), () => user.ssh(`key rm ${laptop.key.fingerprint} --yes`)],
    [await withToken(user), ({ tokenId }) => user.ssh(`token rm ${tokenId} --yes`)],
    [user, () => admin.ssh(`admin lock ${user.key.fingerprint}`)],
  ];
  for (const [spender, revoke] of revocations) {
    const stream = await spender.stall('chat');
    await must(revoke(spender));
    await stream.ended;
    t.equal((await spender.call('chat')).status, 401);
  }
  const { calls } = await until(() =>
    admin.json(`admin usage ${user.key.fingerprint}`).then((usage) => usage.held === '0.00' && usage),
  );
  t.same(
    calls.slice(0, 3).map(({ fingerprint }) => fingerprint),
    [user, user, laptop].map(({ key }) => key.fingerprint),
  );
});

t.test('while the ledger is unavailable nothing is forwarded, and a call in flight is charged later', async (t) => {
  const user = await customer();
  const stream = await user.stall('chat');
  await server.sql('alter table holds rename to away');
  const sent = vendor.requests.length;
  t.match(await user.call('chat'), { status: 503, text: 'cannot reach its ledger' });
  vendor.resume();
  await stream.ended;
  await server.sql('alter table away rename to holds');
  t.has(await user.settled(), { calls: { length: 1, 0: { cost: USUAL_COST } } });
  t.equal(vendor.requests.length, sent);
  await t.rejects(server.sql('update ledger set amount = 0'), /append-only/);
  await t.rejects(server.sql('delete from ledger'), /append-only/);
});
