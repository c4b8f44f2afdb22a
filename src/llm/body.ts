import { isUtf8 } from 'node:buffer';
import { badRequest } from './refusal.js';

const MAX_DEPTH = 200;
/** Parsing takes time by the number of values, and nothing else runs meanwhile. */
const MAX_VALUES = 500_000;
const MAX_KEYS = 100_000;
const MAX_KEYS_IN_ONE = 2000;
const [QUOTE, BACKSLASH, COLON, COMMA] = Buffer.from('"\\:,');
const OPENERS = Buffer.from('{[');
const CLOSERS = Buffer.from('}]');

export type Json = Record<string, unknown>;

export function isObject(value: unknown): value is Json {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export const objectAt = (value: unknown): Json => (isObject(value) ? value : {});
export const listAt = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

/** A request's JSON. What is sent on keeps the caller's own bytes, since parsing rounds big numbers and reorders keys. */
export interface Body {
  json: Json;
  /** The request with these top-level fields replaced or added. */
  edited(fields: Json): Buffer;
}

/** Finds where each top-level member begins and ends, and counts the keys at every depth. */
function scan(bytes: Buffer): { cuts: number[]; keys: number } {
  const cuts: number[] = [];
  const inOne: number[] = [];
  let [depth, keys, values] = [0, 0, 0];
  for (let at = 0; at < bytes.length; at++) {
    const byte = bytes[at];
    if (byte === QUOTE) {
      for (at++; at < bytes.length && bytes[at] !== QUOTE; at++) if (bytes[at] === BACKSLASH) at++;
    } else if (byte === COLON) {
      inOne[depth] = (inOne[depth] ?? 0) + 1;
      if (++keys > MAX_KEYS || (inOne[depth] ?? 0) > MAX_KEYS_IN_ONE)
        throw badRequest(
          `The request has more than ${MAX_KEYS} keys, or ${MAX_KEYS_IN_ONE} in one object.`,
          'Send less.',
        );
    } else if (byte === COMMA || byte === OPENERS[0] || byte === OPENERS[1]) {
      if (byte !== COMMA) inOne[++depth] = 0;
      if (depth === 1) cuts.push(at);
      if (depth > MAX_DEPTH || ++values > MAX_VALUES)
        throw badRequest(
          `The request is nested more than ${MAX_DEPTH} deep, or has more than ${MAX_VALUES} values.`,
          'Send less.',
        );
    } else if ((byte === CLOSERS[0] || byte === CLOSERS[1]) && depth > 0 && --depth === 0) cuts.push(at);
  }
  return { cuts, keys };
}

function countKeys(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  const inside = Object.values(value);
  return inside.reduce((sum: number, each) => sum + countKeys(each), Array.isArray(value) ? 0 : inside.length);
}

export function parseBody(sent: Buffer): Body {
  const bytes = sent.toString('latin1', 0, 3) === '\xef\xbb\xbf' ? sent.subarray(3) : sent;
  const { cuts, keys } = scan(bytes);
  let json: unknown;
  try {
    json = isUtf8(bytes) ? JSON.parse(bytes.toString()) : undefined;
  } catch {}
  if (!isObject(json))
    throw badRequest('The body is not a JSON object in UTF-8.', 'Send one, as the vendor documents it.');
  // The provider might read the first of the two, when the second was the one priced.
  if (countKeys(json) !== keys) throw badRequest('The body has the same key twice in one object.', 'Send each once.');

  return {
    json,
    edited(fields) {
      if (Object.keys(fields).length === 0) return bytes;
      const members = cuts.slice(1).map((end, index) => bytes.subarray((cuts[index] ?? 0) + 1, end));
      const kept = members.filter((member) => {
        const key = /^\s*("(?:[^"\\]|\\.){0,200}")/.exec(
          member.toString('utf8', member.indexOf('"'), member.indexOf('"') + 1300),
        )?.[1];
        return member.includes('"') && !(key && Object.hasOwn(fields, JSON.parse(key)));
      });
      const parts = kept.flatMap((member) => [member, Buffer.from(',')]);
      return Buffer.concat([Buffer.from('{'), ...parts, Buffer.from(JSON.stringify(fields).slice(1))]);
    },
  };
}
