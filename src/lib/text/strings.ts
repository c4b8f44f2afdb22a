import { isUtf8 } from 'node:buffer';
import { distance } from 'fastest-levenshtein';
import { BerthError } from '../errors.js';

/**
 * Characters that are unsafe to print. Control characters can move a terminal's cursor or start escape sequences, and
 * bidirectional marks can reorder text.
 */
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu;

/** Escapes control characters, so that the text is a single line that is safe to print on a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/**
 * Serializes JSON that is safe to print on a terminal. `JSON.stringify` leaves C1 controls and bidirectional marks
 * unescaped, and escaping them does not change the parsed value.
 */
export function printableJson(value: unknown): string {
  return printable(JSON.stringify(value ?? null));
}

/** Formats user input for a message: quoted, escaped and truncated. */
export function quoted(text: string): string {
  return `'${printable(text.length > 120 ? `${text.slice(0, 117)}...` : text)}'`;
}

export function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

/**
 * Detects a file's encoding from its first bytes: UTF-8 or UTF-16, with or without a byte order mark, or else
 * Windows-1252.
 */
export function detectEncoding([first, second]: Uint8Array, validAsUtf8: boolean): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return validAsUtf8 ? 'utf-8' : 'windows-1252';
}

/** Decodes a text file in any of the encodings that `detectEncoding` recognizes. */
export function decodeText(bytes: Buffer): string {
  const encoding = detectEncoding(bytes, isUtf8(bytes));
  // Without `stream`, Node 20 takes a short cut that reads Windows-1252 as Latin-1.
  return new TextDecoder(encoding).decode(bytes, { stream: encoding === 'windows-1252' });
}

/**
 * Like `decodeText`, but throws rather than assume Windows-1252. Use this for commands and secrets, where a wrong guess
 * would do harm. `what` names the file in the error.
 */
export function decodeUnicode(bytes: Buffer, what: string): string {
  const isUtf16 = /^(fffe|feff|..00|00)/.test(bytes.toString('hex', 0, 2));
  if (isUtf16 || isUtf8(bytes)) return decodeText(bytes);
  const line =
    bytes
      .toString('latin1')
      .split(/\r\n|\r|\n/)
      .findIndex((each) => !isUtf8(Buffer.from(each, 'latin1'))) + 1;
  throw new BerthError({
    code: 'bad_encoding',
    message: `${what}, line ${line}, is not UTF-8.`,
    fix: 'Save it as UTF-8, and try again.',
  });
}

/** The lines of a text file that are neither blank nor comments, trimmed, with their line numbers. */
export function* contentLines(text: string): Generator<{ number: number; text: string }> {
  for (let [start, number] = [0, 1]; start < text.length; number++) {
    let end = start;
    while (end < text.length && text[end] !== '\n' && text[end] !== '\r') end++;
    const line = end > start ? text.slice(start, end).trim() : '';
    if (line !== '' && line[0] !== '#') yield { number, text: line };
    start = end + (text[end] === '\r' && text[end + 1] === '\n' ? 2 : 1);
  }
}

/** Returns the candidate that `word` is most likely a typo of, if any is close enough. */
export function closestMatch(word: string, candidates: Iterable<string>): string | undefined {
  const typed = word.toLowerCase().slice(0, 100);
  let best: string | undefined;
  let bestScore = Math.max(1, Math.floor(typed.length / 3)) + 1;
  for (const candidate of candidates) {
    const lower = candidate.toLowerCase();
    const reordered = lower.length === typed.length && [...lower].sort().join() === [...typed].sort().join();
    const edits = distance(typed, lower);
    const score = reordered || (typed.length >= 3 && lower.startsWith(typed)) ? Math.min(edits, 1) : edits;
    if (score < bestScore) [best, bestScore] = [candidate, score];
  }
  return best;
}

/** Splits a path into its segments, dropping empty ones and `.`. */
export function pathSegments(path: string): string[] {
  return path.split('/').filter((name) => name !== '' && name !== '.');
}

/** The tags of an If-Match or If-None-Match header, without their quotes. */
export function entityTags(header: string, limit?: number): string[] {
  return header.split(',', limit).map((tag) => tag.trim().replace(/^(W\/)?"(.*)"$/, '$2'));
}
