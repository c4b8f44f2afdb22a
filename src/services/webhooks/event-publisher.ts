import { type RawBuilder, sql } from 'kysely';
import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import { errorMessage } from '../../lib/errors.js';
import { formatUsd } from '../../lib/text/money.js';
import type { Machine, MachineFailureReason } from '../../machines/index.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Payer, Shortfall } from '../llm/balance-snapshot.js';

/**
 * Queues the webhook events that change no database row, and so cannot be queued by a database trigger as the others
 * are. `shortfall` and `machineFailed` return without waiting, and never throw.
 */
export interface WebhookEventPublisher {
  shortfall(payer: Payer, shortfall: Shortfall): void;
  machineFailed(machine: Machine, reason: MachineFailureReason): void;
  /** Waits for pending writes. */
  close(): Promise<void>;
}

/** A deduplicated event. A webhook receives it once for each `dedupeKey`, and again only when `dedupeValue` changes. */
interface DedupedEvent {
  type: string;
  dedupeKey: string;
  dedupeValue: string;
  /** The app or machine that the budget belongs to. */
  targetId?: string;
  data: object;
}

function shortfallEvent({ fingerprint, sourceName }: Payer, shortfall: Shortfall): DedupedEvent {
  const day = new Date().toISOString().slice(0, 10);
  const call = { source: sourceName, key: fingerprint };
  if (shortfall.kind === 'credit')
    return {
      type: 'credit.refused',
      dedupeKey: 'credit',
      dedupeValue: day,
      data: { balance: formatUsd(shortfall.balance), call },
    };

  const { subject, period, cap, spent } = shortfall;
  const [kind, id = null] = subject.split(' ');
  const since = period === 'daily' ? day : `${day.slice(0, 8)}01`;
  return {
    type: 'budget.refused',
    dedupeKey: `${period} ${subject}`,
    // The cap is included, so that an owner who raises it is notified again when the new one is reached.
    dedupeValue: `${since} ${cap}`,
    targetId: (kind === 'machine' && id) || undefined,
    data: { kind, id, period, since, cap: formatUsd(cap), spent: formatUsd(spent), call },
  };
}

export function createWebhookEventPublisher({
  db,
  changes,
  log,
}: {
  db: Db;
  changes: ChangeFeed;
  log: Logger;
}): WebhookEventPublisher {
  const pendingWrites = new Set<Promise<unknown>>();
  // The last `dedupeValue` queued for each account and `dedupeKey`. Postgres does the real deduplication, so this only
  // avoids making a query for every refused LLM call.
  const lastQueued = new LRUCache<string, string>({ max: 10_000 });
  changes.subscribe('webhook', () => lastQueued.clear());

  function write(statement: RawBuilder<unknown>, onFailure?: () => void): void {
    const done: Promise<unknown> = statement
      .execute(db)
      .catch((error: unknown) => {
        log.warn({ reason: errorMessage(error) }, 'could not queue a webhook event');
        onFailure?.();
      })
      .finally(() => pendingWrites.delete(done));
    pendingWrites.add(done);
  }

  return {
    shortfall(payer, shortfall) {
      const { type, dedupeKey, dedupeValue, targetId, data } = shortfallEvent(payer, shortfall);
      const key = `${payer.accountId} ${dedupeKey}`;
      if (lastQueued.get(key) === dedupeValue) return;
      lastQueued.set(key, dedupeValue);
      const targets = targetId ? [targetId] : [];
      write(
        sql`select queue_event(${payer.accountId}, ${targets}, ${type}, ${JSON.stringify(data)}, ${dedupeKey}, ${dedupeValue})`,
        () => lastQueued.delete(key),
      );
    },
    machineFailed({ id, name, wanted }, reason) {
      // Send no event for an unnamed machine, or for one that fails while being created. The latter is discarded, and
      // whoever requested it gets the error directly.
      if (name === null || wanted === 'creating') return;
      const extraData = JSON.stringify({ reason });
      write(sql`select queue_machine_event(machines, 'machine.failed', ${extraData}) from machines where id = ${id}`);
    },
    close: async () => void (await Promise.all(pendingWrites)),
  };
}
