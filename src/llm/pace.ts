import { LRUCache } from 'lru-cache';
import { type Book, covers, type Payer, whose } from './book.js';
import { Refusal } from './refusal.js';

const WINDOW_MS = 60_000;

/** Budgets' limits on calls a minute, as this server has counted them. */
export interface Pace {
  /** `ahead` are calls that are about to be counted. */
  refusal(book: Book, payer: Payer, ahead: { payer: Payer }[]): Refusal | undefined;
  count(book: Book, payer: Payer): void;
}

export function createPace(): Pace {
  const starts = new LRUCache<string, number[]>({ max: 100_000 });
  const limited = (book: Book, payer: Payer) =>
    book.budgets.filter((budget) => budget.perMinute !== null && covers(budget, payer));

  function recent({ accountId }: Payer, subject: string): number[] {
    const times = starts.get(`${accountId} ${subject}`) ?? [];
    while ((times[0] ?? Number.POSITIVE_INFINITY) < Date.now() - WINDOW_MS) times.shift();
    starts.set(`${accountId} ${subject}`, times);
    return times;
  }

  return {
    refusal(book, payer, ahead) {
      for (const budget of limited(book, payer)) {
        const times = recent(payer, budget.subject);
        if (times.length + ahead.filter((other) => covers(budget, other.payer)).length < (budget.perMinute ?? 0))
          continue;
        const seconds = Math.max(1, Math.ceil(((times[0] ?? Date.now()) + WINDOW_MS - Date.now()) / 1000));
        const message = `The budget of ${whose(budget, payer)} allows ${budget.perMinute} calls a minute.`;
        return new Refusal(429, { code: 'rate_limit_exceeded', message, fix: `Try again in ${seconds} s.` }, seconds);
      }
      return undefined;
    },
    count(book, payer) {
      for (const { subject } of limited(book, payer)) recent(payer, subject).push(Date.now());
    },
  };
}
