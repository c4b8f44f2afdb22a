import { setImmediate } from 'node:timers/promises';

/**
 * The longest key to accept. V8 hashes a string of 16,384 characters or more by its length alone, so such keys collide
 * and make parsing quadratic.
 */
export const MAX_KEY_BYTES = 16_000;
const BYTES_A_TURN = 1e6;
const [QUOTE, BACKSLASH, COLON, COMMA, OPEN_OBJECT, OPEN_LIST, CLOSE_OBJECT, CLOSE_LIST] = Buffer.from('"\\:,{[}]');

/**
 * The measurements of a JSON text that determine how long `JSON.parse` takes. They are checked first, because parsing
 * cannot be paused.
 */
export interface Outline {
  /** An estimate of the number of values: the count of commas and opening brackets. */
  values: number;
  keys: number;
  /** The largest number of keys in one object. */
  keysInOne: number;
  /** The length of the longest key. */
  keyBytes: number;
  depth: number;
  /** The bytes of each top-level member, its key included. */
  members: Buffer[];
}

/**
 * Measures JSON without parsing or validating it, yielding to the event loop as it goes. It stops soon after
 * `limits.values` values, and collects at most one member more than `limits.members`.
 */
export async function outlineOf(bytes: Buffer, most: { values?: number; members: number }): Promise<Outline> {
  const found: Outline = { values: 0, keys: 0, keysInOne: 0, keyBytes: 0, depth: 0, members: [] };
  const { values: mostValues = Number.POSITIVE_INFINITY } = most;
  const inOne: number[] = [];
  const place = { at: 0, depth: 0, inString: false, stringStart: 0, stringEnd: 0, memberStart: 0 };

  function mark(byte: number | undefined, at: number): void {
    if (byte === COLON) {
      const keys = (inOne[place.depth] ?? 0) + 1;
      inOne[place.depth] = keys;
      found.keys++;
      found.keysInOne = Math.max(found.keysInOne, keys);
      found.keyBytes = Math.max(found.keyBytes, place.stringEnd - place.stringStart - 1);
    } else if (byte === OPEN_OBJECT || byte === OPEN_LIST) {
      found.values++;
      inOne[++place.depth] = 0;
      found.depth = Math.max(found.depth, place.depth);
      if (place.depth === 1) place.memberStart = at + 1;
    } else if (byte === COMMA || byte === CLOSE_OBJECT || byte === CLOSE_LIST) {
      if (place.depth === 1 && found.members.length <= most.members) {
        found.members.push(bytes.subarray(place.memberStart, at));
        place.memberStart = at + 1;
      }
      if (byte === COMMA) found.values++;
      else if (place.depth > 0) place.depth--;
    }
  }

  function readUpTo(end: number): void {
    let { at, inString } = place;
    for (; at < end; at++) {
      const byte = bytes[at];
      if (byte === QUOTE) {
        inString = !inString;
        if (inString) place.stringStart = at;
        else place.stringEnd = at;
      } else if (!inString) mark(byte, at);
      else if (byte === BACKSLASH) at++;
    }
    Object.assign(place, { at, inString });
  }

  while (place.at < bytes.length && found.values <= mostValues) {
    if (place.at > 0) await setImmediate();
    readUpTo(Math.min(bytes.length, place.at + BYTES_A_TURN));
  }
  return found;
}

/** Returns the key of an outline's member, or undefined if it has none or the key is too long. */
export function keyOf(member: Buffer): string | undefined {
  const start = member.indexOf('"');
  const key = /^"(?:[^"\\]|\\.){0,200}"/.exec(member.toString('utf8', start, start + 1300))?.[0];
  return key && (JSON.parse(key) as string);
}
