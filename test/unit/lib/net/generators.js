import fc from 'fast-check';

/** Formats a 32-bit number as an IPv4 address. */
export const toIpv4 = (number) => [24, 16, 8, 0].map((shift) => (number >>> shift) & 255).join('.');

export const ipv4Range = fc.tuple(fc.ipV4(), fc.nat(32)).map((parts) => parts.join('/'));
