import t from 'tap';
import { startLlmServer } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

const { server, admin, customer, withToken } = await startLlmServer(t);
const small = { max_tokens: 50 };

t.test('a budget caps a day or a month, for a token, a key or the account', async (t) => {
  for (const [kind, period] of [
    ['token', 'daily'],
    ['key', 'monthly'],
    ['account', 'daily'],
  ]) {
    const user = await customer();
    const flag = { token: `--token ${user.tokenId}`, key: `--key ${user.key.fingerprint}`, account: '' }[kind];
    await must(user.ssh(`budget set ${flag} --${period} 0.0022`));
    const answers = await Promise.all(Array.from({ length: 10 }, () => user.call('chat', small)));
    t.same(answers.map(({ status }) => status).sort(), [200, 200, ...Array(8).fill(402)]);
    t.match(
      answers.find(({ status }) => status === 402).text,
      new RegExp(`The ${period} budget of .* is \\$0.0022, with \\$0.0021 spent`),
    );
    t.match(await user.json('budget'), noExtraItems([{ kind, [period]: '0.0022', spentToday: '0.0021' }]));
    t.equal((await (await withToken(user)).call('chat', small)).status, kind === 'token' ? 200 : 402);

    await server.sql(`update daily_usage set day = day - ${period === 'daily' ? 1 : 31} where fingerprint = $1`, [
      user.key.fingerprint,
    ]);
    t.equal((await user.call('chat', small)).status, 200, 'the budget resets in the next period');
    t.same(await user.json(`budget set ${flag} --${period} none`), []);
  }
});

t.test('a budget can restrict models and limit the request rate', async (t) => {
  const user = await customer();
  await must(user.ssh("budget set --models 'claude-*,other' --per-minute 3"));
  t.match(await user.call('chat'), { status: 403, text: 'It allows: claude-*, other' });
  const answers = await Promise.all(Array.from({ length: 5 }, () => user.call('messages')));
  t.same(answers.map(({ status }) => status).sort(), [200, 200, 200, 429, 429]);
  t.ok(answers.some(({ headers }) => headers['retry-after'] > 0));
  t.match(await must(user.ssh('budget')), /account +\$0.00315 +\$0.00315 +3 +claude-\*,other/);
  await must(user.ssh('budget rm'));
  t.equal((await user.call('chat')).status, 200);
});

t.test('usage adds up by key, machine, model and day, as a chart, JSON or CSV', async (t) => {
  const user = await customer('5.00');
  await must(user.ssh('llm key set openai', { input: 'own' }));
  await user.call('chat', { model: '=1+1,"x"' });
  for (const _ of [1, 2]) await user.call('messages');
  const { fingerprint } = user.key;
  const total = { calls: 3, tokens: 450, spent: '0.0021' };
  t.has(
    await user.usage(),
    noExtraItems({
      keys: [{ fingerprint, ...total }],
      machines: [{ machine: `token ${user.tokenId}`, ...total }],
      models: [{ model: 'claude-test', spent: '0.0021' }, { spent: '0.00' }],
      credits: [{ amount: '5.00' }],
    }),
  );
  t.match(
    await must(user.ssh('usage')),
    /^Balance +\$4.9979\nSpent +\$0.0021, in 3 calls.*claude-test +2 +300 +\$0.0021 +█{20}\n.*^DAY/ms,
  );
  t.equal(
    await must(user.ssh('usage --by model --csv')),
    `model,calls,tokens,spent\nclaude-test,2,300,0.0021\n"'=1+1,""x""",1,150,0.00\n`,
  );
  t.match(
    await must(user.ssh('usage --csv -n 1')),
    /^at,fingerprint,machine,.*\n.*,anthropic,claude-test,100,50,0,0,0.00105,false,false\n$/,
  );
  t.has(
    (await admin.json('admin usage')).find(({ balance }) => balance === '4.9979'),
    total,
  );
});

t.test('amounts are exact, and only an administrator changes them', async (t) => {
  const user = await customer(null);
  const credit = (rest) => admin.ssh(`admin credit ${user.key.fingerprint} ${rest}`);
  for (const amount of ['0.1', '0.2', '.000000001']) await must(credit(amount));
  for (const amount of ['0', '1e3', '1,5', '0.0000000001', '100000000'])
    t.equal((await credit(amount)).status, 2, amount);
  t.match(await credit('1 --remove'), { status: 1, stderr: 'below zero' });
  t.match(await credit('0.1 --remove'), { stdout: 'now has $0.200000001' });
  for (const line of ['credit operator 5', 'usage', 'price markup 0', 'provider ls', 'price rm gpt-test'])
    t.match(await user.ssh(`admin ${line}`), { status: 1, stderr: 'Only an administrator' });
  t.match(await admin.ssh('admin price set a --provider nobody --input 1 --output 1'), {
    status: 1,
    stderr: 'There are: anthropic, openai',
  });
  t.match(
    await admin.json('admin price ls'),
    noExtraItems([{ model: 'claude-test', cacheWriteLong: '6.00' }, { model: 'gpt-test' }]),
  );
});

t.test("an invited account starts with its tier's credit, unless sign-up is open", async (t) => {
  const inviteOnly = await startServer(t, { BERTH_SIGNUP: 'invite' });
  for (const [target, operator, balance] of [
    [server, admin, '0.00'],
    [inviteOnly, await createAdmin(inviteOnly), '2.50'],
  ]) {
    await must(operator.ssh('admin tier set default --credit 2.5'));
    const invited = await createUser(target, 'git');
    await must(invited.join((await operator.json('admin invite')).code));
    t.equal((await invited.json('usage')).balance, balance);
    if (target === server) continue;
    const headers = { authorization: `Bearer ${(await invited.json('token create --scope llm')).token}` };
    const answer = await inviteOnly.get('', '/llm/v1/messages', {
      method: 'POST',
      headers,
      body: '{"model": "no-such-model"}',
    });
    t.match(answer, { status: 503, text: 'BERTH_ANTHROPIC_KEY' }, 'a server with no key says so');
  }
});
