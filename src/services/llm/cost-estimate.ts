import { maxBigInt } from '../../lib/text/money.js';
import { costOf, NO_USAGE, type Price, type Usage } from './price.js';
import type { RequestAnalysis } from './request-analysis.js';

/** No model is known to produce more tokens than this in one response. */
const MAX_OUTPUT_TOKENS = 128_000;
/** The smallest output cap that the Responses API accepts. A lower one would not be useful anyway. */
const MIN_OUTPUT_CAP = 16;
/**
 * A call that can afford this many output tokens starts at once, with its cap lowered if need be. It does not wait for
 * other calls to release their reservations.
 */
const AMPLE_CAP = 32_000;
/**
 * A call may have up to this many output tokens even if its reservation covers only a cautious estimate of the size of its input. For
 * more, the reservation must cover the worst-case input.
 */
const TRUSTED_CAP = 4096;

/**
 * The amounts to reserve for a call: `least` to run at all, `ample` to run without waiting for funds, and `most` to run
 * without lowering its output cap.
 */
export interface RequiredFunds {
  least: bigint;
  ample: bigint;
  most: bigint;
}

export interface CostEstimate extends RequiredFunds {
  /**
   * Returns the cap on output tokens that a reservation of `held` pays for, or undefined if the request's cap need not
   * be changed.
   */
  capFor(held: bigint): number | undefined;
}

export interface CostEstimateInput extends Pick<RequestAnalysis, 'cautious' | 'most' | 'searches' | 'caches'> {
  model: string;
  contextWindow: number | undefined;
  maxOutput?: number;
  cap: number | undefined;
  choices: number;
}

/**
 * Returns an output cap that is sure to be within the model's own limit, since providers reject a higher cap. The price
 * catalog does not list those limits, so unless the operator set one, this goes by the model's name.
 */
function safeOutputCap({ model: given, contextWindow = 0, maxOutput }: CostEstimateInput): number {
  const model = given.split('/').at(-1) ?? '';
  if (maxOutput) return maxOutput;
  if (/^(claude-[a-z]+-[4-9]|gemini-(2\.5|[3-9]))/.test(model)) return 32_000;
  if (/^(gpt-(4\.1|[5-9])|o\d)/.test(model) && contextWindow >= 200_000 && !model.includes('chat')) return 32_000;
  return /^gpt-(4o(?!-2024-05)|5)/.test(model) ? 16_384 : 4096;
}

/**
 * Returns the largest number from 0 to `max` for which `passes` is true, or 0 if there is none. It uses binary search,
 * so `passes` must be true up to some point and false after it.
 */
function findLargest(max: number, passes: (number: number) => boolean): number {
  let [low, high] = [0, max];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (passes(middle)) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** Estimates how much money a request needs reserved. */
export function estimateCost(price: Price, request: CostEstimateInput): CostEstimate {
  const { cautious, searches, choices, caches, contextWindow } = request;
  const requestedCap =
    request.cap ?? request.maxOutput ?? Math.min(MAX_OUTPUT_TOKENS, contextWindow ?? MAX_OUTPUT_TOKENS);
  const cost = (kind: keyof Usage, input: number, searched: number, cap: number): bigint =>
    costOf(price, { ...NO_USAGE, [kind]: input, output: cap * choices, searches: searched });
  const cautiousInputKind = ({ no: 'input', short: 'cacheWrite', long: 'cacheWriteLong' } as const)[caches];
  const cautiousCost = (cap: number): bigint => cost(cautiousInputKind, cautious, searches, cap);
  // OpenAI writes input to its prompt cache without being asked, and an operator may have priced cache writes above or
  // below plain input. So the worst case uses whichever rate is highest.
  const worstCost = (cap: number): bigint =>
    maxBigInt(
      0n,
      ...(['input', 'cacheWrite', cautiousInputKind] as const).map((kind) =>
        cost(kind, Math.max(request.most, cautious), searches, cap),
      ),
    );

  const most = worstCost(requestedCap);
  return {
    most,
    least: cautiousCost(Math.min(requestedCap, MIN_OUTPUT_CAP)),
    ample: worstCost(Math.min(requestedCap, AMPLE_CAP)),
    capFor(held) {
      if (held >= most) return undefined;
      const cap = Math.max(
        findLargest(requestedCap, (each) => worstCost(each) <= held),
        findLargest(Math.min(requestedCap, TRUSTED_CAP), (each) => cautiousCost(each) <= held),
      );
      if (request.cap === undefined) return Math.min(cap, safeOutputCap(request));
      return cap < request.cap ? cap : undefined;
    },
  };
}
