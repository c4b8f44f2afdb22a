/** The number of decimal places in an amount. Amounts are bigints that count billionths of a dollar. */
const DIGITS = 9;

/**
 * Parses an amount such as `5`, `0.25` or `$5.00`. Returns undefined if it is malformed, is $100 million or more, or
 * has more than nine decimals and so would need rounding.
 */
export function parseUsd(text: string): bigint | undefined {
  const [, whole, fraction = ''] = /^\$?(?=\.?\d)(\d{0,8})(?:\.(\d{1,9}))?$/.exec(text) ?? [];
  return whole === undefined ? undefined : BigInt(whole + fraction.padEnd(DIGITS, '0'));
}

/** Formats an amount exactly, with at least two decimals and no currency sign. */
export function formatUsd(amount: bigint): string {
  const digits = (amount < 0n ? -amount : amount).toString().padStart(DIGITS + 1, '0');
  return `${amount < 0n ? '-' : ''}${digits.slice(0, -DIGITS)}.${digits.slice(-DIGITS).replace(/0{1,7}$/, '')}`;
}

/** Formats an amount with a dollar sign, for use in a message. */
export function formatDollars(amount: bigint): string {
  return formatUsd(amount).replace(/^-?/, '$&$$');
}

export function minBigInt(first: bigint, ...others: bigint[]): bigint {
  for (const other of others) if (other < first) first = other;
  return first;
}

export function maxBigInt(first: bigint, ...others: bigint[]): bigint {
  return -minBigInt(-first, ...others.map((other) => -other));
}
