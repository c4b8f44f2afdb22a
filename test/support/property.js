import fc from 'fast-check';

/** A seeded property as one test. The last argument checks an example by throwing, or by returning false. */
export function property(t, title, ...parts) {
  t.test(title, async (t) => {
    const result = await fc.check(
      fc.asyncProperty(...parts.slice(0, -1), async (...values) => parts.at(-1)(...values)),
      { seed: 20261221, numRuns: 300 },
    );
    t.equal(result.failed, false, fc.defaultReportMessage(result) ?? 'holds');
  });
}

/** Strings made of these pieces, which find more than random characters do. */
export const madeOf = (...pieces) =>
  fc.array(fc.constantFrom(...pieces), { maxLength: 14 }).map((chosen) => chosen.join(''));
