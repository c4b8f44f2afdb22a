import type { Database } from '../db/database.js';
import { type Book, type Budget, today } from './book.js';

/** How long a reservation lasts without renewal. After that, the server that made it is presumed dead. */
export const HOLD_SECONDS = 60;

/** A call's row in the ledger. The keys are the column names, and `cost` is a string of digits. */
export interface Entry {
  fingerprint: string;
  source: string;
  source_name: string;
  provider: string;
  model: string;
  input: number;
  output: number;
  cache_read: number;
  cache_write: number;
  cost: string;
  estimated: boolean;
  own_key: boolean;
}

/** A reservation, as it is stored in the `holds` table. */
export interface Hold {
  id: string;
  amount: string;
  /** The entry to charge if this server dies during the call. For a free call, it only identifies the payer. */
  fallback: Entry | Pick<Entry, 'fingerprint' | 'source'>;
}

/** The end of a reservation. Without an entry, the reservation is released and nothing is charged. */
export interface Settlement {
  id: string;
  entry: Entry | undefined;
}

/**
 * The SQL statements that reserve and charge money for calls. Each is atomic, takes one round trip, handles a batch of
 * calls, and is safe to retry after a failure whose outcome is unknown.
 */
export interface Ledger {
  read(accountId: string): Promise<Book>;
  /**
   * Stores the reservations and increments the balance's version, provided that it still equals `version`. Resolves to
   * whether it did.
   */
  hold(accountId: string, version: bigint, holds: Hold[], starts: Book['starts']): Promise<boolean>;
  /**
   * Deletes reservations and charges their entries, skipping any that are already gone. Resolves to the new version and
   * the number that were settled.
   */
  settle(accountId: string, settlements: Settlement[]): Promise<{ version: bigint; settled: number }>;
  renew(holds: Pick<Hold, 'id' | 'fallback'>[]): Promise<void>;
  /** Lists expired reservations. With `includeOwn`, also lists all of this server's. */
  abandoned(own: boolean): Promise<{ accountId: string; id: string; fallback: Hold['fallback'] }[]>;
}

const TODAY = "(now() at time zone 'utc')::date";

const READ = `select version, balance, starts, locked_at is not null as locked,
    array(select fingerprint from keys where account_id = $1) as keys,
    (select coalesce(json_agg(json_build_array(id, amount::text, fallback ->> 'fingerprint', fallback ->> 'source')), '[]')
      from holds where account_id = $1) as holds,
    (select coalesce(json_agg(json_build_array(subject, daily::text, monthly::text, models, per_minute, today::text, month::text)), '[]')
      from budgets, lateral (
        select coalesce(sum(spent) filter (where day = ${TODAY}), 0) as today, coalesce(sum(spent), 0) as month
        from daily_usage where account_id = $1 and day >= date_trunc('month', ${TODAY})::date
          and subject in ('account', source, 'key ' || fingerprint)) as sums
      where account_id = $1) as budgets
  from balances join accounts on id = account_id where account_id = $1`;

const HOLD = `with raised as (
    update balances set version = version + 1, starts = $5 where account_id = $1 and version = $2 returning account_id)
  insert into holds (id, account_id, amount, fallback, server, expires_at)
  select id, account_id, amount, fallback, $4, now() + interval '${HOLD_SECONDS} seconds'
  from raised, jsonb_to_recordset($3) as wanted (id uuid, amount bigint, fallback jsonb)`;

const COLUMNS =
  'fingerprint, source, source_name, provider, model, input, output, cache_read, cache_write, estimated, own_key';

// The balance's row is locked first, so that two servers settling for one account cannot deadlock on the other rows.
// The delete and the update both depend on `locked`, which would find no row if the update ran before it.
const SETTLE = `with locked as (select account_id from balances where account_id = $1 for no key update),
  given as (select * from jsonb_to_recordset($2) as given (id uuid, fingerprint text, source text, source_name text,
    provider text, model text, input bigint, output bigint, cache_read bigint, cache_write bigint, cost bigint,
    estimated boolean, own_key boolean)),
  gone as (delete from holds where account_id = (select account_id from locked) and id in (select id from given) returning id),
  due as (select * from given join gone using (id) where cost is not null),
  entered as (insert into ledger (account_id, call_id, amount, ${COLUMNS}) select $1, id, -cost, ${COLUMNS} from due),
  summed as (
    insert into daily_usage as sums
    select $1, ${TODAY}, fingerprint, source, source_name, model, count(*), sum(input + output + cache_read + cache_write), sum(cost)
    from due group by fingerprint, source, source_name, model
    on conflict on constraint daily_usage_pkey do update
      set calls = sums.calls + excluded.calls, tokens = sums.tokens + excluded.tokens, spent = sums.spent + excluded.spent)
  update balances set balance = balance - (select coalesce(sum(cost), 0) from due), version = version + 1
  where account_id = (select account_id from locked) returning version, (select count(*)::int from gone) as settled`;

const RENEW = `update holds set expires_at = now() + interval '${HOLD_SECONDS} seconds', fallback = given.fallback
  from jsonb_to_recordset($1) as given (id uuid, fallback jsonb)
  where holds.id = given.id and holds.id in (select id from holds where server = $2 for update skip locked)`;

interface BookRow {
  version: string;
  balance: string;
  locked: boolean;
  keys: string[];
  starts: Book['starts'];
  holds: [id: string, amount: string, fingerprint: string, source: string][];
  budgets: [string, string | null, string | null, string[] | null, number | null, string, string][];
}

function bookFrom(row: BookRow): Book {
  const cap = (amount: string | null): bigint | null => (amount === null ? null : BigInt(amount));
  return {
    ...row,
    version: BigInt(row.version),
    day: today(),
    balance: BigInt(row.balance),
    holds: new Map(
      row.holds.map(([id, amount, fingerprint, source]) => [id, { amount: BigInt(amount), fingerprint, source }]),
    ),
    budgets: row.budgets.map(
      ([subject, daily, monthly, models, perMinute, today, month]): Budget => ({
        ...{ subject, models, perMinute, daily: cap(daily), monthly: cap(monthly) },
        ...{ spentToday: BigInt(today), spentThisMonth: BigInt(month) },
      }),
    ),
  };
}

/** Creates the ledger. `server` identifies this server, and must stay the same across restarts. */
export function createLedger({ prepared, server }: Pick<Database, 'prepared'> & { server: string }): Ledger {
  async function read(accountId: string): Promise<Book> {
    const [row] = (await prepared<BookRow>(READ, [accountId])).rows;
    if (row) return bookFrom(row);
    await prepared('insert into balances (account_id) values ($1) on conflict do nothing', [accountId]);
    return read(accountId);
  }

  return {
    read,
    hold: async (accountId, version, holds, starts) =>
      Boolean(
        (await prepared(HOLD, [accountId, `${version}`, JSON.stringify(holds), server, JSON.stringify(starts)]))
          .rowCount,
      ),
    async settle(accountId, settlements) {
      const given = JSON.stringify(settlements.map(({ id, entry }) => ({ ...entry, id })));
      const [row] = (await prepared<{ version: string; settled: number }>(SETTLE, [accountId, given])).rows;
      return { version: BigInt(row?.version ?? -1), settled: row?.settled ?? 0 };
    },
    renew: async (holds) => void (await prepared(RENEW, [JSON.stringify(holds), server])),
    async abandoned(own) {
      const text =
        'select account_id as "accountId", id, fallback from holds where expires_at < now() or ($1 and server = $2)';
      return (await prepared<Awaited<ReturnType<Ledger['abandoned']>>[number]>(text, [own, server])).rows;
    },
  };
}
