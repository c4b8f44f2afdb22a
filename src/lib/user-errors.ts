import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import { BerthError, errorCode } from './errors.js';

const POSTGRES_DISK_FULL = '53100';

/**
 * Converts any error to one that is safe to show a user. An unexpected error is logged with the request id, and its
 * text is not shown.
 */
export function toUserError(error: unknown, log: Logger, requestId: string = randomUUID()): BerthError {
  if (error instanceof BerthError) return error;
  if (error instanceof Error && error.name === 'AbortError') {
    return new BerthError({ code: 'interrupted', message: 'Interrupted.' });
  }
  log.error({ err: error, requestId }, 'unexpected failure');
  if (['ENOSPC', 'EDQUOT', POSTGRES_DISK_FULL].includes(errorCode(error) ?? '')) {
    return diskFullError();
  }
  return new BerthError({
    code: 'internal',
    message: 'Something went wrong on the server.',
    fix: `Try again. If it keeps happening, give the operator this request id: ${requestId}`,
  });
}

export function diskFullError(): BerthError {
  return new BerthError({
    code: 'disk_full',
    message: "The server's disk is full.",
    fix: 'Ask its operator to free some space, then try again.',
  });
}
