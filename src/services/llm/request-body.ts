import { isUtf8 } from 'node:buffer';
import { type JsonOutline, jsonMemberKey, MAX_KEY_BYTES, outlineJson } from '../../lib/text/json-outline.js';
import { badRequest } from './llm-errors.js';

const MAX_DEPTH = 200;
/** Parsing blocks the event loop for a time proportional to the number of values, so that number is limited. */
const MAX_VALUES = 500_000;
const MAX_KEYS = 100_000;
const MAX_KEYS_PER_OBJECT = 2000;

export type JsonObject = Record<string, unknown>;

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export const asObject = (value: unknown): JsonObject => (isObject(value) ? value : {});
export const asArray = (value: unknown): unknown[] => (Array.isArray(value) ? value : []);

/**
 * A parsed JSON request body. The proxy forwards the caller's original bytes rather than serialising `json` again,
 * because parsing rounds big numbers and reorders keys.
 */
export interface LlmRequestBody {
  json: JsonObject;
  /** Returns the request's bytes with these top-level fields replaced or added. */
  edited(fields: JsonObject): Buffer;
}

function checkSize({ keys, maxKeysPerObject, maxKeyBytes, depth, values }: JsonOutline): void {
  if (keys > MAX_KEYS || maxKeysPerObject > MAX_KEYS_PER_OBJECT)
    throw badRequest(
      `The request has more than ${MAX_KEYS} keys, or ${MAX_KEYS_PER_OBJECT} in one object.`,
      'Send less.',
    );
  if (maxKeyBytes > MAX_KEY_BYTES)
    throw badRequest(`The request has a key of more than ${MAX_KEY_BYTES} bytes.`, 'Shorten it.');
  if (depth > MAX_DEPTH || values > MAX_VALUES)
    throw badRequest(
      `The request is nested more than ${MAX_DEPTH} deep, or has more than ${MAX_VALUES} values.`,
      'Send less.',
    );
}

function countKeys(value: unknown): number {
  if (typeof value !== 'object' || value === null) return 0;
  const children = Object.values(value);
  return children.reduce((sum: number, each) => sum + countKeys(each), Array.isArray(value) ? 0 : children.length);
}

/**
 * Parses a request body, ignoring a byte order mark. Rejects one that is too complex, is not a JSON object or has
 * duplicate keys.
 */
export async function parseBody(received: Buffer): Promise<LlmRequestBody> {
  const bytes = received.toString('latin1', 0, 3) === '\xef\xbb\xbf' ? received.subarray(3) : received;
  const outline = await outlineJson(bytes, { values: MAX_VALUES, members: MAX_KEYS_PER_OBJECT });
  checkSize(outline);
  const { members, keys } = outline;
  let json: unknown;
  try {
    json = isUtf8(bytes) ? JSON.parse(bytes.toString()) : undefined;
  } catch {}
  if (!isObject(json))
    throw badRequest('The body is not a JSON object in UTF-8.', 'Send one, as the vendor documents it.');
  // Refuse duplicate keys. `JSON.parse` keeps the last value, so that is the one priced, but the provider might act on
  // the first.
  if (countKeys(json) !== keys) throw badRequest('The body has the same key twice in one object.', 'Send each once.');

  return {
    json,
    edited(fields) {
      if (Object.keys(fields).length === 0) return bytes;
      const kept = members.filter(
        (member) => member.includes('"') && !Object.keys(fields).some((key) => key === jsonMemberKey(member)),
      );
      const parts = kept.flatMap((member) => [member, Buffer.from(',')]);
      return Buffer.concat([Buffer.from('{'), ...parts, Buffer.from(JSON.stringify(fields).slice(1))]);
    },
  };
}
