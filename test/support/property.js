import fc from 'fast-check';

/**
 * Declares a property-based test with a fixed seed. `parts` is the generators, followed by a function that checks one
 * example and fails by throwing or returning false.
 */
export function property(t, title, ...parts) {
  t.test(title, async (t) => {
    const result = await fc.check(
      fc.asyncProperty(...parts.slice(0, -1), async (...values) => parts.at(-1)(...values)),
      { seed: 20261221, numRuns: 300 },
    );
    t.equal(result.failed, false, fc.defaultReportMessage(result) ?? 'holds');
  });
}

/** Generates strings by joining these pieces. They reach more edge cases than random characters do. */
export const madeOf = (...pieces) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 14 }).map((chosen) => chosen.join(''));
