import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { errorMessage } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { type Book, type Claim, type Decision, decide, type Payer, release, type Shortfall, today } from './book.js';
import { type Entry, HOLD_SECONDS, type Hold, type Ledger, type Settlement } from './ledger.js';
import { countCall } from './pace.js';
import { Refusal } from './refusal.js';

const RENEW_MS = (HOLD_SECONDS * 1000) / 6;
/** How often waiting calls are reconsidered, in case another server or an administrator has freed funds. */
const LOOK_AGAIN_MS = 500;
const RETRY_MS = 500;
const IDLE_MS = 300_000;
const LAST_TRY_MS = 5000;

export interface Reservation {
  amount: bigint;
  /**
   * Releases the reservation and charges `entry`. Call this once. It resolves when the ledger is written, however long
   * the database is unavailable, and never rejects.
   */
  settle(entry: Entry | undefined): Promise<void>;
}

export interface Request extends Claim {
  /** Returns what to charge for the call so far, in case this server dies. */
  fallback(): Hold['fallback'];
  /** Cancels the wait for funds. */
  signal: AbortSignal;
}

/**
 * Reserves money for calls, and settles them. An account's calls share one queue and are written in batches, so a
 * hundred at once cost only a few statements. Decisions are made on a cached balance snapshot, and take effect only if
 * Postgres still has the same version.
 */
export interface Teller {
  reserve(request: Request): Promise<Reservation>;
  /** Settles the calls that were in flight when this server last died, using their estimates. */
  recover(): Promise<void>;
  /**
   * Registers a listener for calls that are refused for lack of funds. The listener must be quick and must not throw.
   */
  onShortfall(listener: (payer: Payer, shortfall: Shortfall) => void): void;
  close(): Promise<void>;
}

interface Waiting extends Request {
  id: string;
  until: number;
  resolve(reservation: Reservation): void;
  reject(error: unknown): void;
}

interface Line {
  book: Book | undefined;
  waiting: Waiting[];
  settling: (Settlement & { done(): void })[];
  /** Whether there is work that the last pass did not see. */
  news: boolean;
  working: Promise<void> | undefined;
  timer: NodeJS.Timeout | undefined;
}

export function createTeller({ ledger, limits, log }: { ledger: Ledger; limits: Limits; log: Logger }): Teller {
  const lines = new Map<string, Line>();
  const open = new Map<string, Request['fallback']>();
  const listeners: Parameters<Teller['onShortfall']>[0][] = [];
  let closed = false;

  function join(accountId: string, add: (line: Line) => void): void {
    const line = lines.get(accountId) ?? {
      book: undefined,
      waiting: [],
      settling: [],
      news: false,
      working: undefined,
      timer: undefined,
    };
    lines.set(accountId, line);
    add(line);
    line.news = true;
    line.working ??= work(accountId, line);
  }

  function settle(accountId: string, id: string, entry: Entry | undefined): Promise<void> {
    return new Promise((done) => join(accountId, (line) => line.settling.push({ id, entry, done })));
  }

  async function writeSettlements(accountId: string, line: Line): Promise<void> {
    const batch = [...line.settling];
    const { version, settled } = await ledger.settle(accountId, batch);
    const { book } = line;
    line.settling.splice(0, batch.length);
    if (book && version === ++book.version && settled === batch.length)
      for (const { id, entry } of batch) release(book, id, BigInt(entry?.cost ?? 0));
    else line.book = undefined;
    for (const { id, done } of batch) {
      open.delete(id);
      done();
    }
  }

  /** Decides each waiting call, and adds the granted reservations to the snapshot. */
  function decideAll(book: Book, waiting: Waiting[]): Map<Waiting, Decision> {
    const decisions = new Map<Waiting, Decision>();
    for (const each of waiting) {
      const decided = decide(book, each);
      const tooFast = 'hold' in decided && countCall(book, each.payer);
      decisions.set(each, tooFast ? { refuse: tooFast } : decided);
      if (tooFast || !('hold' in decided)) continue;
      book.holds.set(each.id, { ...each.payer, amount: decided.hold });
    }
    return decisions;
  }

  async function answerWaiting(accountId: string, line: Line): Promise<void> {
    if (line.book?.day !== today()) line.book = undefined;
    const isFresh = !line.book;
    const book = line.book ?? (await ledger.read(accountId));
    line.book = undefined;
    for (const { signal, reject } of line.waiting) if (signal.aborted) reject(signal.reason);
    line.waiting = line.waiting.filter(({ signal }) => !signal.aborted);
    const decisions = decideAll(book, line.waiting);
    const granted = [...decisions].flatMap(([each, decision]) =>
      'hold' in decision ? [{ ...each, amount: decision.hold }] : [],
    );
    const holds = granted.map(({ id, amount, fallback }) => ({ id, amount: `${amount}`, fallback: fallback() }));
    // Refuse a call only on a snapshot that was just read, or whose version Postgres has just confirmed.
    if (holds.length > 0 ? !(await ledger.hold(accountId, book.version++, holds, book.starts)) : !isFresh) {
      line.news = true;
      return;
    }

    line.book = book;
    for (const { id, amount, fallback, resolve } of granted) {
      open.set(id, fallback);
      resolve({ amount, settle: (entry) => settle(accountId, id, entry) });
    }
    line.waiting = line.waiting.filter((each) => {
      const decision = decisions.get(each);
      if (!decision || ('waitOr' in decision && Date.now() < each.until)) return true;
      if (!('hold' in decision)) each.reject('refuse' in decision ? decision.refuse : decision.waitOr());
      if ('refuse' in decision && decision.shortfall)
        for (const tell of listeners) tell(each.payer, decision.shortfall);
      return false;
    });
  }

  /**
   * Rejects all waiting calls, since none may reach a provider without a reservation. The write may have committed
   * despite the error, so every reservation is also released.
   */
  function failClosed(line: Line, error: unknown): void {
    log.warn({ reason: errorMessage(error) }, 'could not reach the ledger');
    const refusal = new Refusal(
      503,
      { code: 'ledger_unavailable', message: 'The server cannot reach its ledger.', fix: 'Try again shortly.' },
      2,
    );
    line.book = undefined;
    for (const { id, reject } of line.waiting.splice(0)) {
      line.settling.push({ id, entry: undefined, done() {} });
      reject(refusal);
    }
  }

  async function work(accountId: string, line: Line): Promise<void> {
    await undefined;
    while (line.news && !closed) {
      line.news = false;
      try {
        if (line.settling.length > 0) await writeSettlements(accountId, line);
        if (line.waiting.length > 0) await answerWaiting(accountId, line);
      } catch (error) {
        failClosed(line, error);
        line.news = line.settling.length > 0;
        await sleep(RETRY_MS);
      }
    }
    line.working = undefined;
    clearTimeout(line.timer);
    const later =
      line.waiting.length > 0 ? () => join(accountId, () => {}) : () => line.working ?? lines.delete(accountId);
    line.timer = setTimeout(later, line.waiting.length > 0 ? LOOK_AGAIN_MS : IDLE_MS).unref();
  }

  async function settleAbandoned(own: boolean): Promise<void> {
    const found = (await ledger.abandoned(own)).filter(({ id }) => !open.has(id));
    await Promise.all(
      found.map(({ accountId, id, fallback }) => settle(accountId, id, 'cost' in fallback ? fallback : undefined)),
    );
  }

  const upkeep = setInterval(async () => {
    try {
      if (open.size > 0) await ledger.renew([...open].map(([id, fallback]) => ({ id, fallback: fallback() })));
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
        const until = Date.now() + limits.llmWait * 1000;
        join(request.payer.accountId, (line) =>
          line.waiting.push({ ...request, id: randomUUID(), until, resolve, reject }),
        );
      }),
    async close() {
      clearInterval(upkeep);
      await Promise.race([
        Promise.all([...lines.values()].map(({ working }) => working)),
        sleep(LAST_TRY_MS, undefined, { ref: false }),
      ]);
      closed = true;
    },
  };
}
