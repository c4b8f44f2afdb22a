import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { errorMessage } from '../../lib/errors.js';
import {
  applySettlement,
  type BalanceSnapshot,
  currentUtcDay,
  decideReservation,
  type FundsRequest,
  type Payer,
  type ReservationDecision,
  type Shortfall,
} from './balance-snapshot.js';
import {
  type Ledger,
  type LedgerEntry,
  RESERVATION_TTL_SECONDS,
  type Settlement,
  type StoredReservation,
} from './ledger.js';
import { LlmError } from './llm-errors.js';
import { applyRateLimit } from './llm-rate-limiter.js';

const RENEW_MS = (RESERVATION_TTL_SECONDS * 1000) / 6;
/** How often waiting calls are reconsidered, in case another server or an administrator has freed funds. */
const RECHECK_MS = 500;
const RETRY_MS = 500;
const IDLE_MS = 300_000;
const CLOSE_TIMEOUT_MS = 5000;

export interface Reservation {
  amount: bigint;
  /**
   * Releases the reservation and charges `entry`. Call this once. It resolves when the ledger is written, however long
   * the database is unavailable, and never rejects.
   */
  settle(entry: LedgerEntry | undefined): Promise<void>;
}

export interface ReservationRequest extends FundsRequest {
  /** Returns what to charge for the call so far, in case this server dies. */
  fallback(): StoredReservation['fallback'];
  /** Cancels the wait for funds. */
  signal: AbortSignal;
}

/**
 * Reserves money for calls, and settles them. An account's calls share one queue and are written in batches, so a
 * hundred at once cost only a few SQL statements.
 *
 * Each decision is made on a cached snapshot of the balance. It takes effect only if the balance in Postgres has not
 * changed since, and is otherwise made again.
 */
export interface Reservations {
  reserve(request: ReservationRequest): Promise<Reservation>;
  /** Settles the calls that were in flight when this server last died, using their estimates. */
  recover(): Promise<void>;
  /**
   * Registers a listener for calls that are refused for lack of funds. The listener must be quick and must not throw.
   */
  onShortfall(listener: (payer: Payer, shortfall: Shortfall) => void): void;
  close(): Promise<void>;
}

interface PendingReservation extends ReservationRequest {
  id: string;
  deadline: number;
  resolve(reservation: Reservation): void;
  reject(error: unknown): void;
}

interface AccountQueue {
  snapshot: BalanceSnapshot | undefined;
  waiting: PendingReservation[];
  settling: (Settlement & { done(): void })[];
  /** Whether work has been added since `processQueue` last looked, so that it must go round again. */
  dirty: boolean;
  working: Promise<void> | undefined;
  timer: NodeJS.Timeout | undefined;
}

export function createReservations({
  ledger,
  limits,
  log,
}: {
  ledger: Ledger;
  limits: Limits;
  log: Logger;
}): Reservations {
  const queues = new Map<string, AccountQueue>();
  const activeReservations = new Map<string, ReservationRequest['fallback']>();
  const listeners: Parameters<Reservations['onShortfall']>[0][] = [];
  let closed = false;

  function enqueue(accountId: string, add: (queue: AccountQueue) => void): void {
    const queue = queues.get(accountId) ?? {
      snapshot: undefined,
      waiting: [],
      settling: [],
      dirty: false,
      working: undefined,
      timer: undefined,
    };
    queues.set(accountId, queue);
    add(queue);
    queue.dirty = true;
    queue.working ??= processQueue(accountId, queue);
  }

  function settle(accountId: string, id: string, entry: LedgerEntry | undefined): Promise<void> {
    return new Promise((done) => enqueue(accountId, (queue) => queue.settling.push({ id, entry, done })));
  }

  async function writeSettlements(accountId: string, queue: AccountQueue): Promise<void> {
    const batch = [...queue.settling];
    const { version, settled } = await ledger.settle(accountId, batch);
    const { snapshot } = queue;
    queue.settling.splice(0, batch.length);
    if (snapshot && version === ++snapshot.version && settled === batch.length)
      for (const { id, entry } of batch) applySettlement(snapshot, id, BigInt(entry?.cost ?? 0));
    else queue.snapshot = undefined;
    for (const { id, done } of batch) {
      activeReservations.delete(id);
      done();
    }
  }

  /** Decides each waiting call, and adds the granted reservations to the snapshot. */
  function decideAll(
    snapshot: BalanceSnapshot,
    waiting: PendingReservation[],
  ): Map<PendingReservation, ReservationDecision> {
    const decisions = new Map<PendingReservation, ReservationDecision>();
    for (const pending of waiting) {
      const decided = decideReservation(snapshot, pending);
      const rateLimitError = 'hold' in decided && applyRateLimit(snapshot, pending.payer);
      decisions.set(pending, rateLimitError ? { refuse: rateLimitError } : decided);
      if (rateLimitError || !('hold' in decided)) continue;
      snapshot.holds.set(pending.id, { ...pending.payer, amount: decided.hold });
    }
    return decisions;
  }

  async function processWaiting(accountId: string, queue: AccountQueue): Promise<void> {
    if (queue.snapshot?.day !== currentUtcDay()) queue.snapshot = undefined;
    const isFresh = !queue.snapshot;
    const snapshot = queue.snapshot ?? (await ledger.read(accountId));
    queue.snapshot = undefined;
    for (const { signal, reject } of queue.waiting) if (signal.aborted) reject(signal.reason);
    queue.waiting = queue.waiting.filter(({ signal }) => !signal.aborted);
    const decisions = decideAll(snapshot, queue.waiting);
    const granted = [...decisions].flatMap(([pending, decision]) =>
      'hold' in decision ? [{ ...pending, amount: decision.hold }] : [],
    );
    const holds = granted.map(({ id, amount, fallback }) => ({ id, amount: `${amount}`, fallback: fallback() }));
    // The snapshot may be stale. If there are reservations to write, the write checks its version. If there are none,
    // trust it only if it was just read, so that no call is refused on old data. Otherwise, decide again with a new
    // snapshot.
    if (holds.length > 0 ? !(await ledger.reserve(accountId, snapshot.version++, holds, snapshot.starts)) : !isFresh) {
      queue.dirty = true;
      return;
    }

    queue.snapshot = snapshot;
    for (const { id, amount, fallback, resolve } of granted) {
      activeReservations.set(id, fallback);
      resolve({ amount, settle: (entry) => settle(accountId, id, entry) });
    }
    queue.waiting = queue.waiting.filter((pending) => {
      const decision = decisions.get(pending);
      if (!decision || ('waitOr' in decision && Date.now() < pending.deadline)) return true;
      if (!('hold' in decision)) pending.reject('refuse' in decision ? decision.refuse : decision.waitOr());
      if ('refuse' in decision && decision.shortfall)
        for (const listener of listeners) listener(pending.payer, decision.shortfall);
      return false;
    });
  }

  /**
   * Handles a ledger error by rejecting all waiting calls, since none may reach a provider without a reservation. The
   * failed write may have committed anyway, so a release is queued for each call's reservation.
   */
  function failClosed(queue: AccountQueue, error: unknown): void {
    log.warn({ reason: errorMessage(error) }, 'could not reach the ledger');
    const refusal = new LlmError(
      503,
      { code: 'ledger_unavailable', message: 'The server cannot reach its ledger.', fix: 'Try again shortly.' },
      2,
    );
    queue.snapshot = undefined;
    for (const { id, reject } of queue.waiting.splice(0)) {
      queue.settling.push({ id, entry: undefined, done() {} });
      reject(refusal);
    }
  }

  async function processQueue(accountId: string, queue: AccountQueue): Promise<void> {
    // Yield first, so that `enqueue` has set `queue.working` before this runs, and calls made together share a batch.
    await undefined;
    while (queue.dirty && !closed) {
      queue.dirty = false;
      try {
        if (queue.settling.length > 0) await writeSettlements(accountId, queue);
        if (queue.waiting.length > 0) await processWaiting(accountId, queue);
      } catch (error) {
        failClosed(queue, error);
        queue.dirty = queue.settling.length > 0;
        await sleep(RETRY_MS);
      }
    }
    queue.working = undefined;
    clearTimeout(queue.timer);
    const onTimer =
      queue.waiting.length > 0 ? () => enqueue(accountId, () => {}) : () => queue.working ?? queues.delete(accountId);
    queue.timer = setTimeout(onTimer, queue.waiting.length > 0 ? RECHECK_MS : IDLE_MS).unref();
  }

  async function settleAbandoned(includeOwn: boolean): Promise<void> {
    const found = (await ledger.listAbandoned(includeOwn)).filter(({ id }) => !activeReservations.has(id));
    await Promise.all(
      found.map(({ accountId, id, fallback }) => settle(accountId, id, 'cost' in fallback ? fallback : undefined)),
    );
  }

  const renewalTimer = setInterval(async () => {
    try {
      if (activeReservations.size > 0)
        await ledger.renew([...activeReservations].map(([id, fallback]) => ({ id, fallback: fallback() })));
      await settleAbandoned(false);
    } catch (error) {
      log.warn({ reason: errorMessage(error) }, 'could not renew holds');
    }
  }, RENEW_MS).unref();

  return {
    recover: () => settleAbandoned(true),
    onShortfall: (listener) => void listeners.push(listener),
    reserve: (request) =>
      new Promise((resolve, reject) => {
        const deadline = Date.now() + limits.llmWait * 1000;
        enqueue(request.payer.accountId, (queue) =>
          queue.waiting.push({ ...request, id: randomUUID(), deadline, resolve, reject }),
        );
      }),
    async close() {
      clearInterval(renewalTimer);
      await Promise.race([
        Promise.all([...queues.values()].map(({ working }) => working)),
        sleep(CLOSE_TIMEOUT_MS, undefined, { ref: false }),
      ]);
      closed = true;
    },
  };
}
