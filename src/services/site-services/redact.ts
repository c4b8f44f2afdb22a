import { startTimeSlice } from '../../lib/async/time-slice.js';

/** The length of the longest escape for one character, such as `\u002b`. */
const LONGEST_ESCAPE = 6;
/** Patterns for an escaped character in JSON, in a URL and in HTML. */
const ESCAPE_SYNTAXES = [
  String.raw`\\(?:u00[2-7][0-9a-f]|[ -/:-@[-\x60{-~])`,
  '%[2-7][0-9a-f]',
  String.raw`&(?:#x[2-7][0-9a-f]|#\d{2,3}|amp|quot|lt|gt);`,
];
/**
 * The ways of decoding a text before searching it for secrets. Each syntax is decoded alone, because a secret can
 * itself contain what looks like an escape in another syntax. The last pattern decodes them all together, for cases
 * such as a URL inside JSON.
 */
const ESCAPES = [...ESCAPE_SYNTAXES, ESCAPE_SYNTAXES.join('|')].map((source) => new RegExp(source, 'gi'));
const HTML_ENTITIES: Record<string, string> = { '&amp;': '&', '&quot;': '"', '&lt;': '<', '&gt;': '>' };
const [SPACE, PLUS, UPPER_A, UPPER_Z] = [32, 43, 65, 90];

function decodeEscape(sequence: string): string {
  const [, hex, decimal] = /^(?:\\u00|%|&#x)(..)|^&#(\d+)/i.exec(sequence) ?? [];
  if (hex || decimal) return String.fromCharCode(hex ? Number.parseInt(hex, 16) : Number(decimal));
  return HTML_ENTITIES[sequence.toLowerCase()] ?? sequence.slice(1);
}

/**
 * Decodes the escapes in `text` that match `escapes`. Returns a list of one result, or an empty list if there are none.
 * `starts[i]` is the offset in `text` from which character `i` of `plain` came.
 */
function decodeEscapes(text: string, escapes: RegExp): { plain: string; starts?: Int32Array }[] {
  if (text.search(escapes) < 0) return [];
  const starts = new Int32Array(text.length + 1);
  let [count, from] = [0, 0];
  const plain = text.replace(escapes, (sequence, at: number) => {
    while (from <= at) starts[count++] = from++;
    from = at + sequence.length;
    return decodeEscape(sequence);
  });
  while (from <= text.length) starts[count++] = from++;
  return [{ plain, starts }];
}

/** Returns a normalised character code. Case is ignored, and a space equals a plus sign, as in a URL's query. */
function foldedCodeAt(text: string, at: number): number {
  const code = text.charCodeAt(at);
  return code === SPACE ? PLUS : code >= UPPER_A && code <= UPPER_Z ? code + 32 : code;
}

/**
 * Creates a function that finds each occurrence of a secret in linear time, using the Knuth-Morris-Pratt algorithm. A
 * tenant controls both the secret and the text, and could choose them so that a regular expression or `indexOf` took
 * time proportional to the product of their lengths.
 */
function createFinder(secret: string): (text: string) => [start: number, end: number][] {
  const codes = new Int32Array(secret.length).map((_, at) => foldedCodeAt(secret, at));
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
      matched = step(matched, foldedCodeAt(text, at));
      if (matched < codes.length) continue;
      found.push([at + 1 - matched, at + 1]);
      matched = 0;
    }
    return found;
  };
}

/** Creates a function that replaces secrets with asterisks, including where they are escaped. */
export function createRedactor(secrets: string[]): (text: string) => string {
  if (secrets.length === 0) return (text) => text;
  const finders = secrets.map(createFinder);
  return (text) => {
    const decodings = [
      { plain: text, starts: undefined },
      ...ESCAPES.flatMap((escapes) => decodeEscapes(text, escapes)),
    ];
    const spans = decodings.flatMap(({ plain, starts }) =>
      finders
        .flatMap((find) => find(plain))
        .map(([start, end]): [number, number] => [starts?.[start] ?? start, starts?.[end] ?? end]),
    );
    let redacted = '';
    for (const [start, end] of spans.sort(([a], [b]) => a - b))
      if (end > redacted.length) redacted = (redacted + text.slice(redacted.length, start)).padEnd(end, '*');
    return redacted + text.slice(redacted.length);
  };
}

/**
 * Redacts secrets from a stream. The end of each chunk is held back, in case a secret continues in the next one. No
 * secret contains a line break, so complete lines are passed on immediately.
 *
 * The amount held back must not depend on whether the text resembles a secret. Otherwise a caller whose input is echoed
 * could guess the secret one character at a time.
 */
export async function* redactStream(chunks: AsyncIterable<Buffer>, secrets: string[]): AsyncGenerator<Buffer> {
  const redactors = secrets.toSorted((a, b) => b.length - a.length).map((secret) => createRedactor([secret]));
  const maxMatchLength = LONGEST_ESCAPE * Math.max(0, ...secrets.map(({ length }) => length));
  let buffered = '';
  for await (const chunk of chunks) {
    const timeSlice = startTimeSlice();
    let text = buffered + chunk.toString('latin1');
    for (const redact of redactors) {
      if (timeSlice.isOver()) await timeSlice.next();
      text = redact(text);
    }
    const safeLength = Math.max(text.length - maxMatchLength, text.lastIndexOf('\n') + 1);
    buffered = text.slice(safeLength);
    if (safeLength > 0) yield Buffer.from(text.slice(0, safeLength), 'latin1');
  }
  if (buffered) yield Buffer.from(buffered, 'latin1');
}
