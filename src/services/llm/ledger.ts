import type { Database } from '../../storage/db/database.js';
import { type BalanceSnapshot, type Budget, currentUtcDay } from './balance-snapshot.js';

/** How long a reservation lasts without renewal. After that, the server that made it is presumed dead. */
export const RESERVATION_TTL_SECONDS = 60;

/** A call's row in the ledger. The keys are the column names, and `cost` is a string of digits. */
export interface LedgerEntry {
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
export interface StoredReservation {
  id: string;
  amount: string;
  /** The entry to charge if this server dies during the call. For a free call, it only identifies the payer. */
  fallback: LedgerEntry | Pick<LedgerEntry, 'fingerprint' | 'source'>;
}

/** The end of a reservation. Without an entry, the reservation is released and nothing is charged. */
export interface Settlement {
  id: string;
  entry: LedgerEntry | undefined;
}

/**
 * The SQL statements that reserve and charge money for calls. Each is atomic, takes one round trip, handles a batch of
 * calls, and is safe to retry after a failure whose outcome is unknown.
 */
export interface Ledger {
  read(accountId: string): Promise<BalanceSnapshot>;
  /**
   * Stores the reservations and increments the balance's version, but only if that version still equals `version`.
   * Resolves to false, with nothing stored, if the balance has changed since then.
   */
  reserve(
    accountId: string,
    version: bigint,
    holds: StoredReservation[],
    starts: BalanceSnapshot['starts'],
  ): Promise<boolean>;
  /**
   * Deletes reservations and charges their entries, skipping any reservation that is already gone. Resolves to the
   * balance's new version and the number of reservations that were settled.
   */
  settle(accountId: string, settlements: Settlement[]): Promise<{ version: bigint; settled: number }>;
  renew(holds: Pick<StoredReservation, 'id' | 'fallback'>[]): Promise<void>;
  /**
   * Lists expired reservations. With `includeOwn`, it also lists this server's unexpired ones, which at start-up can
   * only be left from the previous server process.
   */
  listAbandoned(
    includeOwn: boolean,
  ): Promise<{ accountId: string; id: string; fallback: StoredReservation['fallback'] }[]>;
}

const TODAY_SQL = "(now() at time zone 'utc')::date";

const READ_SNAPSHOT_SQL = `select version, balance, starts, locked_at is not null as locked,
    array(select fingerprint from keys where account_id = $1) as keys,
    (select coalesce(json_agg(json_build_array(id, amount::text, fallback ->> 'fingerprint', fallback ->> 'source')), '[]')
      from holds where account_id = $1) as holds,
    (select coalesce(json_agg(json_build_array(subject, daily::text, monthly::text, models, per_minute, today::text, month::text)), '[]')
      from budgets, lateral (
        select coalesce(sum(spent) filter (where day = ${TODAY_SQL}), 0) as today, coalesce(sum(spent), 0) as month
        from daily_usage where account_id = $1 and day >= date_trunc('month', ${TODAY_SQL})::date
          and subject in ('account', source, 'key ' || fingerprint)) as sums
      where account_id = $1) as budgets
  from balances join accounts on id = account_id where account_id = $1`;

const RESERVE_SQL = `with raised as (
    update balances set version = version + 1, starts = $5 where account_id = $1 and version = $2 returning account_id)
  insert into holds (id, account_id, amount, fallback, server, expires_at)
  select id, account_id, amount, fallback, $4, now() + interval '${RESERVATION_TTL_SECONDS} seconds'
  from raised, jsonb_to_recordset($3) as wanted (id uuid, amount bigint, fallback jsonb)`;

const ENTRY_COLUMNS =
  'fingerprint, source, source_name, provider, model, input, output, cache_read, cache_write, estimated, own_key';

// The balance's row is locked first, so that two servers settling for one account cannot deadlock on the other rows.
// Both the delete and the update read from `locked`, which forces it to run before them. If the update ran first,
// `locked` would find no row.
const SETTLE_SQL = `with locked as (select account_id from balances where account_id = $1 for no key update),
  given as (select * from jsonb_to_recordset($2) as given (id uuid, fingerprint text, source text, source_name text,
    provider text, model text, input bigint, output bigint, cache_read bigint, cache_write bigint, cost bigint,
    estimated boolean, own_key boolean)),
  gone as (delete from holds where account_id = (select account_id from locked) and id in (select id from given) returning id),
  due as (select * from given join gone using (id) where cost is not null),
  entered as (insert into ledger (account_id, call_id, amount, ${ENTRY_COLUMNS}) select $1, id, -cost, ${ENTRY_COLUMNS} from due),
  summed as (
    insert into daily_usage as sums
    select $1, ${TODAY_SQL}, fingerprint, source, source_name, model, count(*), sum(input + output + cache_read + cache_write), sum(cost)
    from due group by fingerprint, source, source_name, model
    on conflict on constraint daily_usage_pkey do update
      set calls = sums.calls + excluded.calls, tokens = sums.tokens + excluded.tokens, spent = sums.spent + excluded.spent)
  update balances set balance = balance - (select coalesce(sum(cost), 0) from due), version = version + 1
  where account_id = (select account_id from locked) returning version, (select count(*)::int from gone) as settled`;

const RENEW_SQL = `update holds set expires_at = now() + interval '${RESERVATION_TTL_SECONDS} seconds', fallback = given.fallback
  from jsonb_to_recordset($1) as given (id uuid, fallback jsonb)
  where holds.id = given.id and holds.id in (select id from holds where server = $2 for update skip locked)`;

interface SnapshotRow {
  version: string;
  balance: string;
  locked: boolean;
  keys: string[];
  starts: BalanceSnapshot['starts'];
  holds: [id: string, amount: string, fingerprint: string, source: string][];
  budgets: [string, string | null, string | null, string[] | null, number | null, string, string][];
}

function snapshotFromRow(row: SnapshotRow): BalanceSnapshot {
  const cap = (amount: string | null): bigint | null => (amount === null ? null : BigInt(amount));
  return {
    ...row,
    version: BigInt(row.version),
    day: currentUtcDay(),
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
  async function read(accountId: string): Promise<BalanceSnapshot> {
    const [row] = (await prepared<SnapshotRow>(READ_SNAPSHOT_SQL, [accountId])).rows;
    if (row) return snapshotFromRow(row);
    await prepared('insert into balances (account_id) values ($1) on conflict do nothing', [accountId]);
    return read(accountId);
  }

  return {
    read,
    reserve: async (accountId, version, holds, starts) =>
      Boolean(
        (await prepared(RESERVE_SQL, [accountId, `${version}`, JSON.stringify(holds), server, JSON.stringify(starts)]))
          .rowCount,
      ),
    async settle(accountId, settlements) {
      const given = JSON.stringify(settlements.map(({ id, entry }) => ({ ...entry, id })));
      const [row] = (await prepared<{ version: string; settled: number }>(SETTLE_SQL, [accountId, given])).rows;
      return { version: BigInt(row?.version ?? -1), settled: row?.settled ?? 0 };
    },
    renew: async (holds) => void (await prepared(RENEW_SQL, [JSON.stringify(holds), server])),
    async listAbandoned(includeOwn) {
      const text =
        'select account_id as "accountId", id, fallback from holds where expires_at < now() or ($1 and server = $2)';
      return (await prepared<Awaited<ReturnType<Ledger['listAbandoned']>>[number]>(text, [includeOwn, server])).rows;
    },
  };
}
