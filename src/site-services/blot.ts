/** `\u002b` is the longest way to write a character. */
const LONGEST_ESCAPE = 6;
const NAMED: Record<string, string> = { ' ': '\\+', '&': '&amp;', '"': '&quot;', '<': '&lt;', '>': '&gt;' };

/** A character as it is, or as JSON, a URL or a page may have it. The escapes come first, as some start with the character. */
function spellings(character: string): string {
  if (/[a-z0-9]/i.test(character)) return character;
  const code = character.charCodeAt(0);
  const hex = code.toString(16);
  const ways = [`\\\\u00${hex}`, `%${hex}`, `&#x${hex};`, `&#0?${code};`, NAMED[character], `\\\\?\\x${hex}`];
  return `(?:${ways.filter(Boolean).join('|')})`;
}

/** Gives a function that puts asterisks over secrets. */
export function blotter(secrets: string[]): (text: string) => string {
  if (secrets.length === 0) return (text) => text;
  const longestFirst = secrets.toSorted((a, b) => b.length - a.length);
  const pattern = new RegExp(longestFirst.map((secret) => [...secret].map(spellings).join('')).join('|'), 'gi');
  return (text) => text.replace(pattern, (found) => '*'.repeat(found.length));
}

/**
 * The same for an answer. No secret has a line break, so whole lines go on at once. What is held back must not depend
 * on a secret's characters, or a caller whose words are repeated could guess them one by one.
 */
export async function* blotting(chunks: AsyncIterable<Buffer>, secrets: string[]): AsyncGenerator<Buffer> {
  const blot = blotter(secrets);
  const reach = LONGEST_ESCAPE * Math.max(0, ...secrets.map(({ length }) => length));
  let held = '';
  for await (const chunk of chunks) {
    const text = blot(held + chunk.toString('latin1'));
    const safe = Math.max(text.length - reach, text.lastIndexOf('\n') + 1);
    held = text.slice(safe);
    if (safe > 0) yield Buffer.from(text.slice(0, safe), 'latin1');
  }
  if (held) yield Buffer.from(held, 'latin1');
}
