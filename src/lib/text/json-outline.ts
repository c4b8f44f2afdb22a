import { setImmediate } from 'node:timers/promises';

/**
 * The longest key to accept. V8 hashes a string of 16,384 characters or more by its length alone, so such keys collide
 * and make parsing quadratic.
 */
export const MAX_KEY_BYTES = 16_000;
const BYTES_PER_SLICE = 1e6;
const [QUOTE, BACKSLASH, COLON, COMMA, OPEN_OBJECT, OPEN_LIST, CLOSE_OBJECT, CLOSE_LIST] = Buffer.from('"\\:,{[}]');

/**
 * The measurements of a JSON text that determine how long `JSON.parse` takes. Check them before parsing untrusted JSON,
 * because `JSON.parse` blocks the event loop until it finishes.
 */
export interface JsonOutline {
  /** An estimate of the number of values: the count of commas and opening brackets. */
  values: number;
  keys: number;
  /** The largest number of keys in one object. */
  maxKeysPerObject: number;
  /** The length of the longest key. */
  maxKeyBytes: number;
  depth: number;
  /** The bytes of each top-level member, its key included. */
  members: Buffer[];
}

/**
 * Measures JSON without parsing or validating it, yielding to the event loop as it goes. It stops soon after counting
 * `limits.values` values. It collects up to `limits.members` + 1 top-level members, so that the caller can tell if
 * there are too many.
 */
export async function outlineJson(bytes: Buffer, limits: { values?: number; members: number }): Promise<JsonOutline> {
  const outline: JsonOutline = { values: 0, keys: 0, maxKeysPerObject: 0, maxKeyBytes: 0, depth: 0, members: [] };
  const { values: maxValues = Number.POSITIVE_INFINITY } = limits;
  const keysAtDepth: number[] = [];
  const cursor = { at: 0, depth: 0, inString: false, stringStart: 0, stringEnd: 0, memberStart: 0 };

  function visitByte(byte: number | undefined, at: number): void {
    if (byte === COLON) {
      const keys = (keysAtDepth[cursor.depth] ?? 0) + 1;
      keysAtDepth[cursor.depth] = keys;
      outline.keys++;
      outline.maxKeysPerObject = Math.max(outline.maxKeysPerObject, keys);
      outline.maxKeyBytes = Math.max(outline.maxKeyBytes, cursor.stringEnd - cursor.stringStart - 1);
    } else if (byte === OPEN_OBJECT || byte === OPEN_LIST) {
      outline.values++;
      keysAtDepth[++cursor.depth] = 0;
      outline.depth = Math.max(outline.depth, cursor.depth);
      if (cursor.depth === 1) cursor.memberStart = at + 1;
    } else if (byte === COMMA || byte === CLOSE_OBJECT || byte === CLOSE_LIST) {
      if (cursor.depth === 1 && outline.members.length <= limits.members) {
        outline.members.push(bytes.subarray(cursor.memberStart, at));
        cursor.memberStart = at + 1;
      }
      if (byte === COMMA) outline.values++;
      else if (cursor.depth > 0) cursor.depth--;
    }
  }

  function readUpTo(end: number): void {
    let { at, inString } = cursor;
    for (; at < end; at++) {
      const byte = bytes[at];
      if (byte === QUOTE) {
        inString = !inString;
        if (inString) cursor.stringStart = at;
        else cursor.stringEnd = at;
      } else if (!inString) visitByte(byte, at);
      else if (byte === BACKSLASH) at++;
    }
    Object.assign(cursor, { at, inString });
  }

  while (cursor.at < bytes.length && outline.values <= maxValues) {
    if (cursor.at > 0) await setImmediate();
    readUpTo(Math.min(bytes.length, cursor.at + BYTES_PER_SLICE));
  }
  return outline;
}

/** Returns the key of an outline's member, or undefined if it has none or the key is too long. */
export function jsonMemberKey(member: Buffer): string | undefined {
  const start = member.indexOf('"');
  const key = /^"(?:[^"\\]|\\.){0,200}"/.exec(member.toString('utf8', start, start + 1300))?.[0];
  return key && (JSON.parse(key) as string);
}
