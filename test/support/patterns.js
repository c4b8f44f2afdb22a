/**
 * Makes the arrays in a `t.match` pattern require their exact length, at any depth. On its own, `t.match` accepts an
 * array that has more items than the pattern, so `[]` would match every array.
 */
export function noExtraItems(pattern) {
  if (Array.isArray(pattern)) return { ...pattern.map(noExtraItems), length: pattern.length };
  if (pattern?.constructor !== Object) return pattern;
  return Object.fromEntries(Object.entries(pattern).map(([key, value]) => [key, noExtraItems(value)]));
}
