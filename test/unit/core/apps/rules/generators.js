import fc from 'fast-check';

/** URL paths of up to four of these segments. */
export const pathOf = (...segments) =>
  fc.array(fc.constantFrom(...segments), { maxLength: 4 }).map((chosen) => `/${chosen.join('/')}`);
