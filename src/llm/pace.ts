/**
 * Enforces budgets' limits on calls per minute. The counts are part of the balance snapshot and are stored with each
 * reservation, so all servers share them.
 */
import { type Book, type Budget, covers, type Payer, whose } from './book.js';
import { Refusal } from './refusal.js';

const WINDOW_SECONDS = 60;

/** Counts a call in the snapshot. If the call would exceed a limit, returns an error instead. */
export function countCall(book: Book, payer: Payer, now = Math.floor(Date.now() / 1000)): Refusal | undefined {
  const limited = book.budgets.filter(({ perMinute }) => perMinute !== null);
  const recent = ({ subject }: Budget): [number, number][] =>
    (book.starts[subject] ?? []).filter(([second]) => second >= now - WINDOW_SECONDS);
  book.starts = Object.fromEntries(limited.map((budget) => [budget.subject, recent(budget)]));

  const theirs = limited.filter((budget) => covers(budget, payer));
  for (const budget of theirs) {
    const starts = recent(budget);
    if (starts.reduce((sum, [, calls]) => sum + calls, 0) < (budget.perMinute ?? 0)) continue;
    const seconds = Math.max(1, (starts[0]?.[0] ?? now) + WINDOW_SECONDS - now);
    const message = `The budget of ${whose(budget, payer)} allows ${budget.perMinute} calls a minute.`;
    return new Refusal(429, { code: 'rate_limit_exceeded', message, fix: `Try again in ${seconds} s.` }, seconds);
  }
  for (const { subject } of theirs) {
    const last = book.starts[subject]?.at(-1);
    if (last && last[0] >= now) last[1]++;
    else book.starts[subject]?.push([now, 1]);
  }
  return undefined;
}
