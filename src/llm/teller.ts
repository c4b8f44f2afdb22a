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
/** Waiting calls look again this often, for what another server or an administrator has freed. */
const LOOK_AGAIN_MS = 500;
const RETRY_MS = 500;
const IDLE_MS = 300_000;
const LAST_TRY_MS = 5000;

export interface Reservation {
  amount: bigint;
  /** Call it once. It resolves when the ledger has the entry, however long the database is away, and never rejects. */
  settle(entry: Entry | undefined): Promise<void>;
}

export interface Request extends Claim {
  /** What to charge, as things stand, should this server die. */
  fallback(): Hold['fallback'];
  /** Ends the wait. */
  signal: AbortSignal;
}

/**
 * Holds money for calls, and settles them. An account's calls share one line, so that a hundred at once cost a few
 * statements. Decisions are made on a remembered book, and count only if Postgres still has that version of it.
 */
export interface Teller {
  reserve(request: Request): Promise<Reservation>;
  /** Settles, by their estimates, the calls that this server had open when it last died. */
  recover(): Promise<void>;
  /** Tells `listener` of each call that is refused for want of money. It must neither throw nor take long. */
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
  /** Something has come that the last round did not see. */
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

  /** Adds to the book the holds that it decides on. */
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
    // Only a book that was just read, or that Postgres has just agreed with, is good enough to say no on.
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

  /** Nothing goes upstream without a hold. One of these may have been taken all the same, so each is also let go. */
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
