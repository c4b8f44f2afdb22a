import type { BerthError } from '../lib/errors.js';
import { problemStatus } from '../lib/statuses.js';

/** A finished call, as it is sent and as it is kept for a repeat. */
export interface Answer {
  status: number;
  body: unknown;
  headers?: Record<string, string>;
}

/** `log` is what the command said on its way. */
export function problemAnswer(
  problem: BerthError,
  { requestId, prefix, log = [] }: { requestId: string; prefix: string; log?: string[] },
): Answer {
  const { code, message, details, data } = problem;
  const status = problemStatus(problem);
  const extras = { ...(details.length > 0 && { details }), ...(log.length > 0 && { log }), ...data };
  const headers = {
    ...(status === 401 && { 'www-authenticate': 'Bearer realm="berth"' }),
    ...(data.retryAfter !== undefined && { 'retry-after': `${data.retryAfter}` }),
  };
  return {
    status,
    headers,
    body: { error: { code, message, fix: problem.nextStep(prefix) ?? null, requestId, ...extras } },
  };
}
