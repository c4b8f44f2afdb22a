import { sql } from 'kysely';
import { ANONYMOUS_ID } from '../accounts/caller.js';
import type { Db } from '../db/schema.js';
import { formatUsd } from '../lib/money.js';

/** Summed usage. Amounts are in US dollars, as exact decimal strings. */
export interface Total {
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

export interface AccountUsage extends Omit<Total, 'calls'> {
  balance: string;
  held: string;
  keys: ({ fingerprint: string } & Total)[];
  machines: ({ machine: string } & Total)[];
  models: ({ model: string } & Total)[];
  days: ({ day: string } & Total)[];
  credits: { at: string; amount: string; note: string }[];
  calls: CallSummary[];
}

/** Reports LLM usage and spending. */
export interface Reports {
  /**
   * Reports one account's usage from a consistent snapshot. `days` includes today, and undefined means all time. Lists
   * are sorted newest or most expensive first.
   */
  account(accountId: string, query: { days: number | undefined; limit: number }): Promise<AccountUsage>;
  everyone(days: number | undefined): Promise<({ handle: string; balance: string; held: string } & Total)[]>;
}

const SUMS = ['calls', 'tokens', 'spent'] as const;
const usd = (amount: string | null): string => formatUsd(BigInt(amount ?? 0));
const totalOf = (row: Record<(typeof SUMS)[number], string | null>): Total => ({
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

export function createReports({ db }: { db: Db }): Reports {
  const standing = (from: Db) =>
    from
      .selectFrom('accounts')
      .select([
        'handle',
        sql<string | null>`(select balance from balances where account_id = accounts.id)`.as('balance'),
        sql<string | null>`(select sum(amount) from holds where account_id = accounts.id)`.as('held'),
      ]);

  async function account(trx: Db, accountId: string, since: string, limit: number): Promise<AccountUsage> {
    const daily = trx
      .selectFrom('daily_usage')
      .where('account_id', '=', accountId)
      .where('day', '>=', since)
      .select(sums());
    async function by<Name extends string>(
      name: Name,
      column: 'fingerprint' | 'source_name' | 'model' | 'day',
    ): Promise<(Record<Name, string> & Total)[]> {
      const grouped = daily.select(sql<string>`${sql.ref(column)}::text`.as('group')).groupBy(column);
      const rows = await grouped
        .orderBy(column === 'day' ? 'day' : 'spent', 'desc')
        .orderBy(column)
        .execute();
      return rows.map((row) => ({ [name]: row.group, ...totalOf(row) }) as Record<Name, string> & Total);
    }
    const entries = trx
      .selectFrom('ledger')
      .selectAll()
      .where('account_id', '=', accountId)
      .where('at', '>=', new Date(since))
      .orderBy('id', 'desc')
      .limit(limit);
    const { balance, held } = await standing(trx).where('id', '=', accountId).executeTakeFirstOrThrow();
    const [used, own] = [
      await by('fingerprint', 'fingerprint'),
      await trx.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId).execute(),
    ];
    const unused = own.filter((key) => !used.some(({ fingerprint }) => fingerprint === key.fingerprint));
    return {
      ...{ balance: usd(balance), held: usd(held), ...totalOf(await daily.executeTakeFirstOrThrow()) },
      keys: [...used, ...unused.map((key) => ({ ...key, calls: 0, tokens: 0, spent: usd(null) }))],
      machines: await by('machine', 'source_name'),
      models: await by('model', 'model'),
      days: await by('day', 'day'),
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
    account: (accountId, { days, limit }) =>
      db
        .transaction()
        .setIsolationLevel('repeatable read')
        .execute((trx) => account(trx, accountId, firstDay(days), limit)),
    async everyone(days) {
      const used = db
        .selectFrom('daily_usage')
        .select(['account_id', ...sums()])
        .where('day', '>=', firstDay(days))
        .groupBy('account_id');
      const rows = await standing(db)
        .leftJoin(used.as('used'), 'account_id', 'accounts.id')
        .select(SUMS)
        .where('accounts.id', '<>', ANONYMOUS_ID)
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
