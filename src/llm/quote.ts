import { greatest } from '../lib/money.js';
import type { Findings } from './inspect.js';
import { costOf, NO_USAGE, type Price, type Usage } from './price.js';

/** No model is known to produce more tokens than this in one response. */
const LONGEST_ANSWER = 128_000;
/** The smallest output cap that the Responses API accepts. A lower one would not be useful anyway. */
const SHORTEST_CAP = 16;
/** A call that can afford this output cap starts immediately instead of waiting for more funds. */
const AMPLE_CAP = 32_000;
/** Up to this output cap, a balance that cannot cover the worst-case input only has to cover the likely input. */
const TRUSTED_CAP = 4096;

/**
 * The amounts to reserve for a call: `least` to run at all, `ample` to run without waiting for funds, and `most` to run
 * without lowering its output cap.
 */
export interface Need {
  least: bigint;
  ample: bigint;
  most: bigint;
}

export interface Quote extends Need {
  /** Returns the output cap that a reservation of this size pays for, or undefined if the request can stay as it is. */
  capFor(held: bigint): number | undefined;
}

export interface Asked extends Pick<Findings, 'likely' | 'most' | 'searches' | 'caches'> {
  model: string;
  contextWindow: number | undefined;
  maxOutput?: number;
  cap: number | undefined;
  choices: number;
}

/**
 * Returns an output cap that is at or below the model's own limit. A higher cap is an error, and the catalog does not
 * list those limits.
 */
function capKnownToWork({ model: given, contextWindow = 0, maxOutput }: Asked): number {
  const model = given.split('/').at(-1) ?? '';
  if (maxOutput) return maxOutput;
  if (/^(claude-[a-z]+-[4-9]|gemini-(2\.5|[3-9]))/.test(model)) return 32_000;
  if (/^(gpt-(4\.1|[5-9])|o\d)/.test(model) && contextWindow >= 200_000 && !model.includes('chat')) return 32_000;
  return /^gpt-(4o(?!-2024-05)|5)/.test(model) ? 16_384 : 4096;
}

/**
 * Finds by binary search the largest number from 0 to `max` that passes, or 0. `passes` must be true up to some point
 * and false after it.
 */
function largest(most: number, passes: (number: number) => boolean): number {
  let [low, high] = [0, most];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (passes(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** Estimates how much money a request needs reserved. */
export function quote(price: Price, asked: Asked): Quote {
  const { likely, searches, choices, caches, contextWindow } = asked;
  const wanted = asked.cap ?? asked.maxOutput ?? Math.min(LONGEST_ANSWER, contextWindow ?? LONGEST_ANSWER);
  const cost = (kind: keyof Usage, input: number, searched: number, cap: number): bigint =>
    costOf(price, { ...NO_USAGE, [kind]: input, output: cap * choices, searches: searched });
  const usualKind = ({ no: 'input', short: 'cacheWrite', long: 'cacheWriteLong' } as const)[caches];
  const usual = (cap: number): bigint => cost(usualKind, likely, searches, cap);
  // OpenAI writes to its cache without being asked, and an operator may have priced that above or below plain input. So
  // take the most expensive kind.
  const worst = (cap: number): bigint =>
    greatest(
      0n,
      ...(['input', 'cacheWrite', usualKind] as const).map((kind) =>
        cost(kind, Math.max(asked.most, likely), searches, cap),
      ),
    );

  const most = worst(wanted);
  return {
    most,
    least: usual(Math.min(wanted, SHORTEST_CAP)),
    ample: worst(Math.min(wanted, AMPLE_CAP)),
    capFor(held) {
      if (held >= most) return undefined;
      const cap = Math.max(
        largest(wanted, (each) => worst(each) <= held),
        largest(Math.min(wanted, TRUSTED_CAP), (each) => usual(each) <= held),
      );
      if (asked.cap === undefined) return Math.min(cap, capKnownToWork(asked));
      return cap < asked.cap ? cap : undefined;
    },
  };
}
