import { startTurn } from '../lib/turn.js';

/** `\u002b` is the longest way to write a character. */
const LONGEST_ESCAPE = 6;
/** How JSON, a URL and a page may write a character. */
const KINDS = [
  String.raw`\\(?:u00[2-7][0-9a-f]|[ -/:-@[-\x60{-~])`,
  '%[2-7][0-9a-f]',
  String.raw`&(?:#x[2-7][0-9a-f]|#\d{2,3}|amp|quot|lt|gt);`,
];
/** Each by itself, since a secret can hold what looks like another; and all at once, for a URL inside JSON. */
const ESCAPES = [...KINDS, KINDS.join('|')].map((source) => new RegExp(source, 'gi'));
const NAMED: Record<string, string> = { '&amp;': '&', '&quot;': '"', '&lt;': '<', '&gt;': '>' };
const [SPACE, PLUS, UPPER_A, UPPER_Z] = [32, 43, 65, 90];

function characterOf(written: string): string {
  const [, hex, decimal] = /^(?:\\u00|%|&#x)(..)|^&#(\d+)/i.exec(written) ?? [];
  if (hex || decimal) return String.fromCharCode(hex ? Number.parseInt(hex, 16) : Number(decimal));
  return NAMED[written.toLowerCase()] ?? written.slice(1);
}

/** The text with those escapes undone, and where each of its characters starts in the original. Empty if it has none. */
function unescaped(text: string, escapes: RegExp): { plain: string; starts?: Int32Array }[] {
  if (text.search(escapes) < 0) return [];
  const starts = new Int32Array(text.length + 1);
  let [count, from] = [0, 0];
  const plain = text.replace(escapes, (written, at: number) => {
    while (from <= at) starts[count++] = from++;
    from = at + written.length;
    return characterOf(written);
  });
  while (from <= text.length) starts[count++] = from++;
  return [{ plain, starts }];
}

/** Case does not count, and a URL's query has a plus for a space. */
function folded(text: string, at: number): number {
  const code = text.charCodeAt(at);
  return code === SPACE ? PLUS : code >= UPPER_A && code <= UPPER_Z ? code + 32 : code;
}

/**
 * Gives the place of each match, by Knuth, Morris and Pratt's search. The tenant chooses both the secret and the text,
 * and a regular expression or `indexOf` can then take as long as the product of their lengths.
 */
function finder(secret: string): (text: string) => [start: number, end: number][] {
  const codes = new Int32Array(secret.length).map((_, at) => folded(secret, at));
  const fallback = new Int32Array(codes.length + 1);
  function step(matched: number, code: number | undefined): number {
    let length = matched;
    while (length > 0 && codes[length] !== code) length = fallback[length] ?? 0;
    return codes[length] === code ? length + 1 : 0;
  }
  for (let at = 1; at < codes.length; at++) fallback[at + 1] = step(fallback[at] ?? 0, codes[at]);

  return (text) => {
    const found: [number, number][] = [];
    for (let at = 0, matched = 0; at < text.length; at++) {
      matched = step(matched, folded(text, at));
      if (matched < codes.length) continue;
      found.push([at + 1 - matched, at + 1]);
      matched = 0;
    }
    return found;
  };
}

/** Gives a function that puts asterisks over secrets. */
export function blotter(secrets: string[]): (text: string) => string {
  if (secrets.length === 0) return (text) => text;
  const finders = secrets.map(finder);
  return (text) => {
    const readings = [{ plain: text, starts: undefined }, ...ESCAPES.flatMap((escapes) => unescaped(text, escapes))];
    const spans = readings.flatMap(({ plain, starts }) =>
      finders
        .flatMap((find) => find(plain))
        .map(([start, end]): [number, number] => [starts?.[start] ?? start, starts?.[end] ?? end]),
    );
    let shown = '';
    for (const [start, end] of spans.sort(([a], [b]) => a - b))
      if (end > shown.length) shown = (shown + text.slice(shown.length, start)).padEnd(end, '*');
    return shown + text.slice(shown.length);
  };
}

/**
 * The same for an answer. No secret has a line break, so whole lines go on at once. What is held back must not depend
 * on a secret's characters, or a caller whose words are repeated could guess them one by one.
 */
export async function* blotting(chunks: AsyncIterable<Buffer>, secrets: string[]): AsyncGenerator<Buffer> {
  const blots = secrets.toSorted((a, b) => b.length - a.length).map((secret) => blotter([secret]));
  const reach = LONGEST_ESCAPE * Math.max(0, ...secrets.map(({ length }) => length));
  let held = '';
  for await (const chunk of chunks) {
    const turn = startTurn();
    let text = held + chunk.toString('latin1');
    for (const blot of blots) {
      if (turn.isOver()) await turn.next();
      text = blot(text);
    }
    const safe = Math.max(text.length - reach, text.lastIndexOf('\n') + 1);
    held = text.slice(safe);
    if (safe > 0) yield Buffer.from(text.slice(0, safe), 'latin1');
  }
  if (held) yield Buffer.from(held, 'latin1');
}
