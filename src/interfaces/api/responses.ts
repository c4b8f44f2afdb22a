import type { BerthError } from '../../lib/errors.js';
import { httpStatusOf } from '../../lib/errors.js';

/** The response to an API call, in the form that is both sent and stored for retries. */
export interface ApiResponse {
  status: number;
  body: unknown;
  headers?: Record<string, string>;
}

/** Converts an error to an API response. `log` holds the progress lines that the command printed before it failed. */
export function errorResponse(
  problem: BerthError,
  { requestId, prefix, log = [] }: { requestId: string; prefix: string; log?: string[] },
): ApiResponse {
  const { code, message, details, data } = problem;
  const status = httpStatusOf(problem);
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
