import { BerthError, errorCode, errorMessage } from '../lib/errors.js';

const FULL = 'Free some space, or use another disk.';
const FIXES: Record<string, string> = {
  ENOSPC: FULL,
  EDQUOT: FULL,
  /** Postgres's own code for that. */
  53100: FULL,
  EPIPE: 'See why the program that was reading it stopped.',
};

/** Any error, as one for the operator. Only its message is kept: Postgres puts a row's values in the other fields. */
export function failure(what: string, error: unknown, fix: string): BerthError {
  if (error instanceof BerthError) return error;
  const message = `${what} failed: ${errorMessage(error)}`;
  return new BerthError({ code: 'failed', message, fix: FIXES[errorCode(error) ?? ''] ?? fix });
}
