import { dollars, greatest, least } from '../lib/money.js';
import { quoted } from '../lib/text.js';
import { matches } from './models.js';
import type { Need } from './quote.js';
import { Refusal } from './refusal.js';

/** The account that a call is billed to, and where the call came from. */
export interface Payer {
  accountId: string;
  fingerprint: string;
  /** 'machine ID' or 'token ID'. */
  source: string;
  sourceName: string;
  /** Set when the caller is a site's visitor, who spends the account's money through a proxy route. */
  visitor?: boolean;
}

export interface Budget {
  subject: string;
  daily: bigint | null;
  monthly: bigint | null;
  models: string[] | null;
  perMinute: number | null;
  spentToday: bigint;
  spentThisMonth: bigint;
}

export interface Held extends Pick<Payer, 'fingerprint' | 'source'> {
  amount: bigint;
}

/** Everything needed to decide whether an account can pay for a call, as of one version of its balance. */
export interface Book {
  version: bigint;
  /** The UTC day on which the snapshot was read, in days since 1970. The spent amounts are valid only for that day. */
  day: number;
  balance: bigint;
  locked: boolean;
  keys: string[];
  holds: Map<string, Held>;
  budgets: Budget[];
  /**
   * The number of calls that started in each recent second, keyed by the subject of each budget that has a per-minute
   * limit.
   */
  starts: Record<string, [second: number, calls: number][]>;
}

export interface Claim {
  payer: Payer;
  model: string;
  need: Need;
}

/** The balance or budget that was too low for a call. */
export type Shortfall =
  | { kind: 'credit'; balance: bigint }
  | { kind: 'budget'; subject: string; period: 'daily' | 'monthly'; cap: bigint; spent: bigint };

/**
 * The outcome for one call: reserve the amount `hold`, refuse, or wait for other calls to finish. `waitOr` gives the
 * error to use if the wait times out.
 */
export type Decision = { hold: bigint } | { refuse: Refusal; shortfall?: Shortfall } | { waitOr: () => Refusal };

export const today = (): number => Math.floor(Date.now() / 86_400_000);

/** Whether a budget applies to a payer's calls. */
export function covers(
  { subject }: Pick<Budget, 'subject'>,
  { fingerprint, source }: Pick<Payer, 'fingerprint' | 'source'>,
): boolean {
  return subject === 'account' || subject === source || subject === `key ${fingerprint}`;
}

/** Names what a budget applies to, for use in a message. */
export function whose({ subject }: Budget, { fingerprint, source, sourceName }: Payer): string {
  return subject === 'account' ? 'your account' : subject === source ? sourceName : `the key ${fingerprint}`;
}

function standingRefusal(book: Book, { fingerprint }: Payer): Refusal | undefined {
  if (book.locked)
    return new Refusal(403, {
      code: 'locked',
      message: 'The account is locked.',
      fix: 'Ask an administrator of this server to unlock it.',
    });
  if (book.keys.includes(fingerprint)) return undefined;
  const message = `These calls are billed to the key ${fingerprint}, which has been removed.`;
  return new Refusal(403, {
    code: 'key_removed',
    message,
    fix: 'To bill another of your keys',
    command: 'set NAME billing=FINGERPRINT',
  });
}

/** A limit that a call's cost must fit within: the account's balance, or one period of a budget. */
interface Pot {
  room: bigint;
  held: bigint;
  empty(): Refusal;
  shortfall(): Shortfall;
}

function potsFor(book: Book, { payer, need }: Claim): Pot[] {
  function heldUnder(budget: Pick<Budget, 'subject'>): bigint {
    let sum = 0n;
    for (const hold of book.holds.values()) if (covers(budget, hold)) sum += hold.amount;
    return sum;
  }
  const needs = (): string => `this call needs about ${dollars(need.least)}`;
  const held = heldUnder({ subject: 'account' });
  const empty = (): Refusal =>
    new Refusal(402, {
      code: 'insufficient_quota',
      message: `Your balance on this Berth server is ${dollars(book.balance)}, with ${dollars(held)} held by calls in progress, and ${needs()}.`,
      fix: `Ask an administrator to run 'admin credit ${payer.fingerprint} 5.00', or bring a key of your own`,
      command: 'help llm key set',
    });

  const capped = book.budgets
    .filter((budget) => covers(budget, payer))
    .flatMap((budget) =>
      (
        [
          ['daily', budget.spentToday],
          ['monthly', budget.spentThisMonth],
        ] as const
      ).flatMap(([period, spent]): Pot[] => {
        const cap = budget[period];
        if (cap === null) return [];
        const heldHere = heldUnder(budget);
        const message = (): string =>
          `The ${period} budget of ${whose(budget, payer)} is ${dollars(cap)}, with ${dollars(spent)} spent and ${dollars(heldHere)} held, and ${needs()}.`;
        const fix = `It resets at 00:00 UTC${period === 'monthly' ? ' on the 1st' : ''}. To change it`;
        return [
          {
            room: cap - spent,
            held: heldHere,
            empty: () =>
              new Refusal(402, { code: 'budget_spent', message: message(), fix, command: 'help budget set' }),
            shortfall: () => ({ kind: 'budget', subject: budget.subject, period, cap, spent }),
          },
        ];
      }),
    );
  return [{ room: book.balance, held, empty, shortfall: () => ({ kind: 'credit', balance: book.balance }) }, ...capped];
}

/**
 * Decides how much to reserve for a call, or whether it must wait or be refused. This is a pure function of the
 * snapshot.
 */
export function decide(book: Book, claim: Claim): Decision {
  const { payer, model, need } = claim;
  const refuse = standingRefusal(book, payer);
  if (refuse) return { refuse };
  const narrow = book.budgets.find(
    (budget) => covers(budget, payer) && budget.models && !budget.models.some((pattern) => matches(pattern, model)),
  );
  if (narrow) {
    const message = `The budget of ${whose(narrow, payer)} does not allow ${quoted(model)}.`;
    return {
      refuse: new Refusal(403, { code: 'model_not_allowed', message, fix: `It allows: ${narrow.models?.join(', ')}.` }),
    };
  }
  if (need.most === 0n) return { hold: 0n };

  const pots = potsFor(book, claim);
  const dry = pots.find(({ room }) => room < need.least || room <= 0n);
  if (dry) return { refuse: dry.empty(), shortfall: dry.shortfall() };
  const room = least(book.balance, ...pots.map((pot) => pot.room));
  const free = least(room, ...pots.map((pot) => pot.room - pot.held));
  if (free >= least(need.ample, room)) return { hold: least(need.most, free) };
  const message = `You can spend ${dollars(room)}, but ${dollars(room - greatest(free, 0n))} of that is held by calls in progress.`;
  return {
    waitOr: () =>
      new Refusal(
        429,
        { code: 'balance_held', message, fix: 'Try again when they have ended, or ask for fewer tokens in each.' },
        5,
      ),
  };
}

/** Updates a snapshot for a settled call: drops its reservation and charges its cost. */
export function release(book: Book, id: string, cost: bigint): void {
  const hold = book.holds.get(id);
  book.holds.delete(id);
  book.balance -= cost;
  for (const budget of book.budgets.filter((each) => hold && covers(each, hold))) {
    budget.spentToday += cost;
    budget.spentThisMonth += cost;
  }
}
