import { sql } from 'kysely';
import { ANONYMOUS_ACCOUNT_ID } from '../../core/accounts/caller.js';
import { formatUsd } from '../../lib/text/money.js';
import type { Db } from '../../storage/db/schema.js';

/** Summed usage. Amounts are in US dollars, as exact decimal strings. */
export interface UsageTotal {
  calls: number;
  tokens: number;
  spent: string;
}

export interface CallSummary {
  at: string;
  fingerprint: string;
  /** The machine, app or token that the call came from. */
  machine: string;
  provider: string;
  model: string;
  /** Input tokens, excluding cached ones. */
  input: number;
  output: number;
  cacheRead: number;
  cacheWrite: number;
  cost: string;
  estimated: boolean;
  ownKey: boolean;
}

export interface AccountUsage extends Omit<UsageTotal, 'calls'> {
  balance: string;
  held: string;
  keys: ({ fingerprint: string } & UsageTotal)[];
  machines: ({ machine: string } & UsageTotal)[];
  models: ({ model: string } & UsageTotal)[];
  days: ({ day: string } & UsageTotal)[];
  credits: { at: string; amount: string; note: string }[];
  calls: CallSummary[];
}

/** Reports LLM usage and spending. */
export interface UsageReports {
  /**
   * Reports one account's usage, read from a consistent snapshot of the database. `days` is how many days to cover,
   * counting today, or undefined for all time. Lists are sorted newest or most expensive first.
   */
  forAccount(accountId: string, query: { days: number | undefined; limit: number }): Promise<AccountUsage>;
  forAllAccounts(days: number | undefined): Promise<({ handle: string; balance: string; held: string } & UsageTotal)[]>;
}

const SUM_COLUMNS = ['calls', 'tokens', 'spent'] as const;
const usd = (amount: string | null): string => formatUsd(BigInt(amount ?? 0));
const totalOf = (row: Record<(typeof SUM_COLUMNS)[number], string | null>): UsageTotal => ({
  calls: Number(row.calls),
  tokens: Number(row.tokens),
  spent: usd(row.spent),
});
const firstDay = (days: number | undefined): string =>
  new Date(days === undefined ? 0 : Date.now() - (days - 1) * 86_400_000).toISOString().slice(0, 10);
const sums = () =>
  [
    sql<string | null>`sum(calls)`.as('calls'),
    sql<string | null>`sum(tokens)`.as('tokens'),
    sql<string | null>`sum(spent)`.as('spent'),
  ] as const;

export function createUsageReports({ db }: { db: Db }): UsageReports {
  const selectBalances = (from: Db) =>
    from
      .selectFrom('accounts')
      .select([
        'handle',
        sql<string | null>`(select balance from balances where account_id = accounts.id)`.as('balance'),
        sql<string | null>`(select sum(amount) from holds where account_id = accounts.id)`.as('held'),
      ]);

  async function loadAccountUsage(trx: Db, accountId: string, since: string, limit: number): Promise<AccountUsage> {
    const daily = trx
      .selectFrom('daily_usage')
      .where('account_id', '=', accountId)
      .where('day', '>=', since)
      .select(sums());
    async function totalsBy<Name extends string>(
      name: Name,
      column: 'fingerprint' | 'source_name' | 'model' | 'day',
    ): Promise<(Record<Name, string> & UsageTotal)[]> {
      const grouped = daily.select(sql<string>`${sql.ref(column)}::text`.as('group')).groupBy(column);
      const rows = await grouped
        .orderBy(column === 'day' ? 'day' : 'spent', 'desc')
        .orderBy(column)
        .execute();
      return rows.map((row) => ({ [name]: row.group, ...totalOf(row) }) as Record<Name, string> & UsageTotal);
    }
    const entries = trx
      .selectFrom('ledger')
      .selectAll()
      .where('account_id', '=', accountId)
      .where('at', '>=', new Date(since))
      .orderBy('id', 'desc')
      .limit(limit);
    const { balance, held } = await selectBalances(trx).where('id', '=', accountId).executeTakeFirstOrThrow();
    const [used, accountKeys] = [
      await totalsBy('fingerprint', 'fingerprint'),
      await trx.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId).execute(),
    ];
    const unused = accountKeys.filter((key) => !used.some(({ fingerprint }) => fingerprint === key.fingerprint));
    return {
      ...{ balance: usd(balance), held: usd(held), ...totalOf(await daily.executeTakeFirstOrThrow()) },
      keys: [...used, ...unused.map((key) => ({ ...key, calls: 0, tokens: 0, spent: usd(null) }))],
      machines: await totalsBy('machine', 'source_name'),
      models: await totalsBy('model', 'model'),
      days: await totalsBy('day', 'day'),
      credits: (await entries.where('call_id', 'is', null).execute()).map(({ at, amount, note }) => ({
        at: at.toISOString(),
        amount: usd(amount),
        note,
      })),
      calls: (await entries.where('call_id', 'is not', null).execute()).map((row) => ({
        ...{
          at: row.at.toISOString(),
          fingerprint: row.fingerprint,
          machine: row.source_name,
          provider: row.provider,
          model: row.model,
        },
        ...{
          input: Number(row.input),
          output: Number(row.output),
          cacheRead: Number(row.cache_read),
          cacheWrite: Number(row.cache_write),
        },
        ...{ cost: formatUsd(-BigInt(row.amount)), estimated: row.estimated, ownKey: row.own_key },
      })),
    };
  }

  return {
    forAccount: (accountId, { days, limit }) =>
      db
        .transaction()
        .setIsolationLevel('repeatable read')
        .execute((trx) => loadAccountUsage(trx, accountId, firstDay(days), limit)),
    async forAllAccounts(days) {
      const used = db
        .selectFrom('daily_usage')
        .select(['account_id', ...sums()])
        .where('day', '>=', firstDay(days))
        .groupBy('account_id');
      const rows = await selectBalances(db)
        .leftJoin(used.as('used'), 'account_id', 'accounts.id')
        .select(SUM_COLUMNS)
        .where('accounts.id', '<>', ANONYMOUS_ACCOUNT_ID)
        .where('deleted_at', 'is', null)
        .orderBy(sql`spent desc nulls last`)
        .orderBy('handle')
        .execute();
      return rows.map((row) => ({
        handle: row.handle,
        balance: usd(row.balance),
        held: usd(row.held),
        ...totalOf(row),
      }));
    },
  };
}
