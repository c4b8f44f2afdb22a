import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { parseUsd } from '#src/lib/text/money.js';
import { startLlmServer } from '../support/llm.js';
import { must, until } from '../support/run.js';

const { vendor, server, admin, customer } = await startLlmServer(t, { BERTH_LIMIT_LLM_WAIT: '1s' });

const call = fc.record({
  kind: fc.constantFrom('chat', 'responses', 'messages'),
  stream: fc.boolean(),
  disconnectAfter: fc.option(fc.nat(60), { freq: 2 }),
  standIn: fc.record({
    input: fc.nat(10),
    output: fc.nat(3000),
    wait: fc.nat(40),
    gap: fc.nat(20),
    status: fc.constantFrom(undefined, undefined, undefined, undefined, 429, 500),
    ending: fc.constantFrom(undefined, undefined, 'error', 'reset', 'short'),
  }),
});
const round = fc.record({
  cents: fc.integer({ min: 1, max: 300 }),
  calls: fc.array(call, { minLength: 10, maxLength: 25 }),
  restart: fc.constantFrom(undefined, undefined, undefined, 'SIGKILL', 'SIGKILL', 'SIGTERM'),
  restartAfter: fc.nat(80),
});

function makeCall(user, { kind, disconnectAfter, ...more }) {
  const request = user.open(kind, { ...more, max_tokens: 2000, max_output_tokens: 2000 });
  request.on('response', (response) => response.on('error', () => {}).resume());
  if (disconnectAfter !== null) setTimeout(() => request.destroy(), disconnectAfter);
  return new Promise((resolve) => request.on('close', resolve));
}

t.test(
  'after any calls, aborts, errors and restarts, the balance is credits less charges, and nothing is held',
  async (t) => {
    const totals = { calls: 0, estimated: 0, restarts: 0 };
    async function checkLedger(rounds) {
      const user = await customer(null);
      let [credited, made] = [0n, 0];
      for (const { cents, calls, restart, restartAfter } of rounds) {
        await must(admin.ssh(`admin credit ${user.key.fingerprint} ${(cents / 1000).toFixed(3)}`));
        credited += BigInt(cents) * 1_000_000n;
        made += calls.length;
        const ended = Promise.all(calls.map((each) => makeCall(user, each)));
        if (restart)
          await sleep(restartAfter)
            .then(() => server.stop(restart))
            .then(() => server.start());
        totals.restarts += restart ? 1 : 0;
        await ended;
      }
      await until(() => vendor.open === 0);
      const { balance, calls, spent } = await user.settled();
      const charged = calls.reduce((sum, { cost }) => sum + parseUsd(cost), 0n);
      assert.equal(parseUsd(balance), credited - charged);
      assert.equal(parseUsd(spent), charged);
      assert.ok(calls.length <= made);
      for (const { input, output, cost } of calls) assert.equal(parseUsd(cost), BigInt(input * 3000 + output * 15_000));
      totals.calls += calls.length;
      totals.estimated += calls.filter(({ estimated }) => estimated).length;
    }
    await fc.assert(fc.asyncProperty(fc.array(round, { minLength: 3, maxLength: 3 }), checkLedger), {
      seed: 20261221,
      numRuns: 6,
      endOnFailure: true,
    });
    t.ok(
      Object.values(totals).every((total) => total > 2),
      JSON.stringify(totals),
    );
    t.same(await server.sql('select 1 from holds'), []);
    t.same(
      await server.sql(
        'select 1 from balances b where balance <> (select coalesce(sum(amount), 0) from ledger where account_id = b.account_id)',
      ),
      [],
    );
  },
);
