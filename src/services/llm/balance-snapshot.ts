import { formatDollars, maxBigInt, minBigInt } from '../../lib/text/money.js';
import { quoted } from '../../lib/text/strings.js';
import type { RequiredFunds } from './cost-estimate.js';
import { LlmError } from './llm-errors.js';
import { matchesModelPattern } from './models.js';

/** The account that a call is billed to, and where the call came from. */
export interface Payer {
  accountId: string;
  /** The fingerprint of the SSH key that the ledger records the charge under. */
  fingerprint: string;
  /** What made the call, such as 'machine ID' or 'token ID'. Budgets and usage reports are keyed by this. */
  source: string;
  sourceName: string;
  /** Set when the caller is a site's visitor, who spends the account's money through a proxy route. */
  visitor?: boolean;
}

export interface Budget {
  /** What the budget applies to: 'account', 'key FINGERPRINT', 'machine ID' or 'token ID'. */
  subject: string;
  daily: bigint | null;
  monthly: bigint | null;
  models: string[] | null;
  perMinute: number | null;
  spentToday: bigint;
  spentThisMonth: bigint;
}

export interface ReservedAmount extends Pick<Payer, 'fingerprint' | 'source'> {
  amount: bigint;
}

/**
 * Everything needed to decide whether an account can pay for a call. `version` increases with each change to the
 * balance or its reservations, which shows when a snapshot is stale.
 */
export interface BalanceSnapshot {
  version: bigint;
  /** The UTC day on which the snapshot was read, in days since 1970. The spent amounts are valid only for that day. */
  day: number;
  balance: bigint;
  locked: boolean;
  keys: string[];
  holds: Map<string, ReservedAmount>;
  budgets: Budget[];
  /**
   * For each budget with a per-minute limit, how many calls started in each recent second. The key is the budget's
   * `subject`.
   */
  starts: Record<string, [second: number, calls: number][]>;
}

export interface FundsRequest {
  payer: Payer;
  model: string;
  need: RequiredFunds;
}

/** The balance or budget that was too low for a call. */
export type Shortfall =
  | { kind: 'credit'; balance: bigint }
  | { kind: 'budget'; subject: string; period: 'daily' | 'monthly'; cap: bigint; spent: bigint };

/**
 * The decision on one call. `hold` is the amount to reserve for it. `refuse` is the error to reject it with. `waitOr`
 * means that it must wait for other calls to finish, and builds the error to use if that wait times out.
 */
export type ReservationDecision =
  { hold: bigint } | { refuse: LlmError; shortfall?: Shortfall } | { waitOr: () => LlmError };

export const currentUtcDay = (): number => Math.floor(Date.now() / 86_400_000);

/** Whether a budget applies to a payer's calls. */
export function budgetCovers(
  { subject }: Pick<Budget, 'subject'>,
  { fingerprint, source }: Pick<Payer, 'fingerprint' | 'source'>,
): boolean {
  return subject === 'account' || subject === source || subject === `key ${fingerprint}`;
}

/** Names what a budget applies to, for use in a message. */
export function describeBudgetSubject({ subject }: Budget, { fingerprint, source, sourceName }: Payer): string {
  return subject === 'account' ? 'your account' : subject === source ? sourceName : `the key ${fingerprint}`;
}

function checkAccountStatus(snapshot: BalanceSnapshot, { fingerprint }: Payer): LlmError | undefined {
  if (snapshot.locked)
    return new LlmError(403, {
      code: 'locked',
      message: 'The account is locked.',
      fix: 'Ask an administrator of this server to unlock it.',
    });
  if (snapshot.keys.includes(fingerprint)) return undefined;
  const message = `These calls are billed to the key ${fingerprint}, which has been removed.`;
  return new LlmError(403, {
    code: 'key_removed',
    message,
    fix: 'To bill another of your keys',
    command: 'set NAME billing=FINGERPRINT',
  });
}

/** A limit that a call's cost must fit within: the account's balance, or one period of a budget. */
interface SpendingLimit {
  remaining: bigint;
  held: bigint;
  refusal(): LlmError;
  shortfall(): Shortfall;
}

function spendingLimitsFor(snapshot: BalanceSnapshot, { payer, need }: FundsRequest): SpendingLimit[] {
  function reservedUnder(budget: Pick<Budget, 'subject'>): bigint {
    let sum = 0n;
    for (const hold of snapshot.holds.values()) if (budgetCovers(budget, hold)) sum += hold.amount;
    return sum;
  }
  const describeNeed = (): string => `this call needs about ${formatDollars(need.least)}`;
  const held = reservedUnder({ subject: 'account' });
  const refusal = (): LlmError =>
    new LlmError(402, {
      code: 'insufficient_quota',
      message: `Your balance on this Berth server is ${formatDollars(snapshot.balance)}, with ${formatDollars(held)} held by calls in progress, and ${describeNeed()}.`,
      fix: `Ask an administrator to run 'admin credit ${payer.fingerprint} 5.00', or bring a key of your own`,
      command: 'help llm key set',
    });

  const budgetLimits = snapshot.budgets
    .filter((budget) => budgetCovers(budget, payer))
    .flatMap((budget) =>
      (
        [
          ['daily', budget.spentToday],
          ['monthly', budget.spentThisMonth],
        ] as const
      ).flatMap(([period, spent]): SpendingLimit[] => {
        const cap = budget[period];
        if (cap === null) return [];
        const reservedInBudget = reservedUnder(budget);
        const message = (): string =>
          `The ${period} budget of ${describeBudgetSubject(budget, payer)} is ${formatDollars(cap)}, with ${formatDollars(spent)} spent and ${formatDollars(reservedInBudget)} held, and ${describeNeed()}.`;
        const fix = `It resets at 00:00 UTC${period === 'monthly' ? ' on the 1st' : ''}. To change it`;
        return [
          {
            remaining: cap - spent,
            held: reservedInBudget,
            refusal: () =>
              new LlmError(402, { code: 'budget_spent', message: message(), fix, command: 'help budget set' }),
            shortfall: () => ({ kind: 'budget', subject: budget.subject, period, cap, spent }),
          },
        ];
      }),
    );
  return [
    { remaining: snapshot.balance, held, refusal, shortfall: () => ({ kind: 'credit', balance: snapshot.balance }) },
    ...budgetLimits,
  ];
}

/**
 * Decides how much to reserve for a call, or whether it must wait or be refused. This is a pure function of the
 * snapshot.
 */
export function decideReservation(snapshot: BalanceSnapshot, request: FundsRequest): ReservationDecision {
  const { payer, model, need } = request;
  const refuse = checkAccountStatus(snapshot, payer);
  if (refuse) return { refuse };
  const excludingBudget = snapshot.budgets.find(
    (budget) =>
      budgetCovers(budget, payer) &&
      budget.models &&
      !budget.models.some((pattern) => matchesModelPattern(pattern, model)),
  );
  if (excludingBudget) {
    const message = `The budget of ${describeBudgetSubject(excludingBudget, payer)} does not allow ${quoted(model)}.`;
    return {
      refuse: new LlmError(403, {
        code: 'model_not_allowed',
        message,
        fix: `It allows: ${excludingBudget.models?.join(', ')}.`,
      }),
    };
  }
  if (need.most === 0n) return { hold: 0n };

  const spendingLimits = spendingLimitsFor(snapshot, request);
  const exhausted = spendingLimits.find(({ remaining }) => remaining < need.least || remaining <= 0n);
  if (exhausted) return { refuse: exhausted.refusal(), shortfall: exhausted.shortfall() };
  const remaining = minBigInt(snapshot.balance, ...spendingLimits.map((limit) => limit.remaining));
  const unreserved = minBigInt(remaining, ...spendingLimits.map((limit) => limit.remaining - limit.held));
  if (unreserved >= minBigInt(need.ample, remaining)) return { hold: minBigInt(need.most, unreserved) };
  const message = `You can spend ${formatDollars(remaining)}, but ${formatDollars(remaining - maxBigInt(unreserved, 0n))} of that is held by calls in progress.`;
  return {
    waitOr: () =>
      new LlmError(
        429,
        { code: 'balance_held', message, fix: 'Try again when they have ended, or ask for fewer tokens in each.' },
        5,
      ),
  };
}

/** Updates a snapshot for a settled call: drops its reservation and charges its cost. */
export function applySettlement(snapshot: BalanceSnapshot, id: string, cost: bigint): void {
  const hold = snapshot.holds.get(id);
  snapshot.holds.delete(id);
  snapshot.balance -= cost;
  for (const budget of snapshot.budgets.filter((each) => hold && budgetCovers(each, hold))) {
    budget.spentToday += cost;
    budget.spentThisMonth += cost;
  }
}
