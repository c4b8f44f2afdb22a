/**
 * Enforces budgets' limits on calls per minute. The counts are part of the balance snapshot and are stored with each
 * reservation, so all servers share them.
 */
import {
  type BalanceSnapshot,
  type Budget,
  budgetCovers,
  describeBudgetSubject,
  type Payer,
} from './balance-snapshot.js';
import { LlmError } from './llm-errors.js';

const WINDOW_SECONDS = 60;

/**
 * Counts a new call against the per-minute limits, by updating `snapshot.starts`. If the call would exceed a limit, it
 * is not counted, and an error is returned.
 */
export function applyRateLimit(
  snapshot: BalanceSnapshot,
  payer: Payer,
  now = Math.floor(Date.now() / 1000),
): LlmError | undefined {
  const limited = snapshot.budgets.filter(({ perMinute }) => perMinute !== null);
  const recentStarts = ({ subject }: Budget): [number, number][] =>
    (snapshot.starts[subject] ?? []).filter(([second]) => second >= now - WINDOW_SECONDS);
  snapshot.starts = Object.fromEntries(limited.map((budget) => [budget.subject, recentStarts(budget)]));

  const applicable = limited.filter((budget) => budgetCovers(budget, payer));
  for (const budget of applicable) {
    const starts = recentStarts(budget);
    if (starts.reduce((sum, [, calls]) => sum + calls, 0) < (budget.perMinute ?? 0)) continue;
    const seconds = Math.max(1, (starts[0]?.[0] ?? now) + WINDOW_SECONDS - now);
    const message = `The budget of ${describeBudgetSubject(budget, payer)} allows ${budget.perMinute} calls a minute.`;
    return new LlmError(429, { code: 'rate_limit_exceeded', message, fix: `Try again in ${seconds} s.` }, seconds);
  }
  for (const { subject } of applicable) {
    const last = snapshot.starts[subject]?.at(-1);
    if (last && last[0] >= now) last[1]++;
    else snapshot.starts[subject]?.push([now, 1]);
  }
  return undefined;
}
