import type { IncomingMessage } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { BerthError } from '../lib/errors.js';
import { capped } from '../lib/streams.js';
import { readJson } from '../publish/sent.js';
import { bodyOf } from './bodies.js';

const MAX_BYTES = 16_000;

/** The fields of a request that anyone can send, as JSON or as a form. */
export async function readSmall(request: IncomingMessage): Promise<Record<string, unknown>> {
  const tooLong = (): Error =>
    new BerthError({ code: 'too_large', message: 'This takes up to 16 KB.', fix: 'Shorten it.' });
  const source = await buffer(capped(bodyOf(request), MAX_BYTES, tooLong));
  return /^\s*\{/.test(`${source}`)
    ? readJson({ source, size: source.length }, MAX_BYTES)
    : Object.fromEntries(new URLSearchParams(`${source}`));
}
