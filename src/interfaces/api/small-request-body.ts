import type { IncomingMessage } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { readJsonBody } from '../../deploy/publish/payload.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { formatBytes } from '../../lib/text/units.js';
import { requestBodyStream } from './request-body.js';

const MAX_BYTES = 16_000;
const MAX_FIELDS = 100;

function readUpTo(request: IncomingMessage, maxBytes: number): Promise<Buffer> {
  const tooLong = (): Error =>
    new BerthError({
      code: 'too_large',
      message: `The request's body is over the limit of ${formatBytes(maxBytes)}.`,
      fix: 'Shorten it.',
    });
  return buffer(limitBytes(requestBodyStream(request), maxBytes, tooLong));
}

/** Reads a URL-encoded form, up to a limit on its size and on the number of fields. */
export async function readFormFields(request: IncomingMessage, maxBytes: number): Promise<URLSearchParams> {
  // Fields beyond MAX_FIELDS are dropped. A field can be as short as two bytes, so the size limit alone would allow
  // enough of them to slow the server down.
  return new URLSearchParams(`${await readUpTo(request, maxBytes)}`.split('&', MAX_FIELDS).join('&'));
}

/** Reads the fields of an unauthenticated request, whose body is small JSON or a form. */
export async function readSmallBody(request: IncomingMessage): Promise<Record<string, unknown>> {
  const source = await readUpTo(request, MAX_BYTES);
  return /^\s*\{/.test(`${source}`)
    ? readJsonBody({ source, size: source.length }, MAX_BYTES)
    : Object.fromEntries(new URLSearchParams(`${source}`));
}
