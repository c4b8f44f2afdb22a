import { greatest } from '../lib/money.js';
import type { Findings } from './inspect.js';
import { costOf, NO_USAGE, type Price, type Usage } from './price.js';

/** No model is known to write more in one answer. */
const LONGEST_ANSWER = 128_000;
/** The least that the Responses API takes, and too little to be worth lowering further. */
const SHORTEST_CAP = 16;
/** A call would rather go now with this much than wait for more. */
const AMPLE_CAP = 32_000;
/** Up to this cap, a balance that cannot cover the worst case is trusted with the likely one. */
const TRUSTED_CAP = 4096;

/** What a call needs held: to go at all, to go without waiting, and to go as it is. */
export interface Need {
  least: bigint;
  ample: bigint;
  most: bigint;
}

export interface Quote extends Need {
  /** The cap that a hold of this size pays for, or undefined if the request's own can stay. */
  capFor(held: bigint): number | undefined;
}

export interface Asked extends Pick<Findings, 'likely' | 'most' | 'searches' | 'caches'> {
  model: string;
  contextWindow: number | undefined;
  maxOutput?: number;
  cap: number | undefined;
  choices: number;
}

/** A cap above a model's own limit is an error, and the catalog does not have those limits. These are at or below them. */
function capKnownToWork({ model: given, contextWindow = 0, maxOutput }: Asked): number {
  const model = given.split('/').at(-1) ?? '';
  if (maxOutput) return maxOutput;
  if (/^(claude-[a-z]+-[4-9]|gemini-(2\.5|[3-9]))/.test(model)) return 32_000;
  if (/^(gpt-(4\.1|[5-9])|o\d)/.test(model) && contextWindow >= 200_000 && !model.includes('chat')) return 32_000;
  return /^gpt-(4o(?!-2024-05)|5)/.test(model) ? 16_384 : 4096;
}

/** The largest number from 0 to `most` that passes, or 0. `passes` holds up to some point, and not after. */
function largest(most: number, passes: (number: number) => boolean): number {
  let [low, high] = [0, most];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (passes(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

export function quote(price: Price, asked: Asked): Quote {
  const { likely, searches, choices, caches, contextWindow } = asked;
  const wanted = asked.cap ?? asked.maxOutput ?? Math.min(LONGEST_ANSWER, contextWindow ?? LONGEST_ANSWER);
  const cost = (kind: keyof Usage, input: number, searched: number, cap: number): bigint =>
    costOf(price, { ...NO_USAGE, [kind]: input, output: cap * choices, searches: searched });
  const usualKind = ({ no: 'input', short: 'cacheWrite', long: 'cacheWriteLong' } as const)[caches];
  const usual = (cap: number): bigint => cost(usualKind, likely, searches, cap);
  // OpenAI writes to its cache unasked. An operator may have priced that below plain input.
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
