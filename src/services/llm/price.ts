import { maxBigInt } from '../../lib/text/money.js';

const MILLION = 1_000_000n;
const BASIS_POINTS = 10_000n;
/** Caps the searches that are charged, so that no reported count can overflow the ledger. */
const MAX_SEARCHES = 100_000;

export type LlmProtocol = 'openai' | 'anthropic';

/** Token counts, split by the rate that they are charged at. The counts do not overlap. */
export interface Usage {
  input: number;
  output: number;
  cacheRead: number;
  cacheWrite: number;
  /** Tokens written to a cache that lasts an hour or more. */
  cacheWriteLong: number;
  searches: number;
}

export const NO_USAGE: Readonly<Usage> = {
  input: 0,
  output: 0,
  cacheRead: 0,
  cacheWrite: 0,
  cacheWriteLong: 0,
  searches: 0,
};

/** Prices in billionths of a dollar per million tokens. */
export type Rates = Record<Exclude<keyof Usage, 'searches'>, bigint>;

export interface Price {
  /**
   * Rates by input size, sorted by `above`, which starts at 0. A call uses the last band whose `above` is less than its
   * number of input tokens. That band's rates apply to all of the call's tokens.
   */
  bands: { above: number; rates: Rates }[];
  /** The price per thousand web searches. Without it, web search is refused. */
  search: bigint | undefined;
  /** The operator's markup on the cost, in hundredths of a percent. */
  markup: number;
}

/**
 * Fills in any missing cache rates from the input rate. Each default is at least what the vendors usually charge, so
 * that cached tokens are never free by accident.
 */
export function completeRates(protocol: LlmProtocol, given: Pick<Rates, 'input' | 'output'> & Partial<Rates>): Rates {
  const {
    input,
    output,
    cacheRead = input,
    cacheWrite = protocol === 'anthropic' ? (input * 5n + 3n) / 4n : input,
  } = given;
  return {
    input,
    output,
    cacheRead,
    cacheWrite,
    cacheWriteLong: given.cacheWriteLong ?? maxBigInt(2n * input, cacheWrite),
  };
}

export function totalInputTokens(usage: Usage): number {
  return usage.input + usage.cacheRead + usage.cacheWrite + usage.cacheWriteLong;
}

export function ratesAt({ bands }: Price, inputTokens: number): Rates {
  const band = bands.findLast(({ above }) => inputTokens > above) ?? bands[0];
  if (!band) throw new Error('a price has no rates');
  return band.rates;
}

/** Calculates the cost of a call. The arithmetic is exact, and the result is rounded up once at the end. */
export function costOf(price: Price, usage: Usage): bigint {
  const rates = ratesAt(price, totalInputTokens(usage));
  const tokens = (Object.keys(rates) as (keyof Rates)[]).reduce(
    (sum, kind) => sum + BigInt(usage[kind]) * rates[kind],
    0n,
  );
  const scaled =
    (tokens + BigInt(Math.min(usage.searches, MAX_SEARCHES)) * (price.search ?? 0n) * 1000n) *
    (BASIS_POINTS + BigInt(price.markup));
  return (scaled + MILLION * BASIS_POINTS - 1n) / (MILLION * BASIS_POINTS);
}
