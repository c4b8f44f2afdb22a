import { BerthError, errorCode, errorMessage } from '../../lib/errors.js';

const DISK_FULL_FIX = 'Free some space, or use another disk.';
const FIXES: Record<string, string> = {
  ENOSPC: DISK_FULL_FIX,
  EDQUOT: DISK_FULL_FIX,
  /** Postgres's disk_full error. */
  53100: DISK_FULL_FIX,
  EPIPE: 'Check why the program that was reading the output stopped.',
};

/**
 * Converts any error to a BerthError for the operator. Only the message of another kind of error is kept, because a
 * Postgres error's other fields can contain row values, including secrets.
 */
export function toOperatorError(operation: string, error: unknown, fix: string): BerthError {
  if (error instanceof BerthError) return error;
  const message = `${operation} failed: ${errorMessage(error)}`;
  return new BerthError({ code: 'failed', message, fix: FIXES[errorCode(error) ?? ''] ?? fix });
}
