import type { BerthError } from './errors.js';

const ERROR_CODES_BY_STATUS: Record<number, string[]> = {
  400: ['usage', 'bad_archive', 'bad_encoding', 'bad_env', 'bad_size', 'bad_code', 'wrong_hash'],
  401: ['unauthorized'],
  402: ['insufficient_quota'],
  403: ['forbidden', 'locked', 'revoked', 'quota', 'name_reserved'],
  404: ['not_found', 'no_release'],
  405: ['wrong_method'],
  409: [
    'exists',
    'name_taken',
    'conflict',
    'missing_content',
    'wrong_offset',
    'wrong_kind',
    'overtaken',
    'superseded',
    'cancelled',
  ],
  412: ['changed'],
  413: ['limit', 'too_large'],
  429: ['rate_limited'],
  500: ['internal'],
  502: ['bad_gateway'],
  503: ['stopping', 'interrupted', 'host_full', 'not_set_up', 'busy', 'database_unreachable', 'unavailable'],
  504: ['timeout'],
  507: ['disk_full'],
};
/** The status for a request that was understood and attempted but did not succeed, such as a failed build. */
const DEFAULT_STATUS = 422;

/** Returns the HTTP status for an error's code. */
export function httpStatusOf({ code }: BerthError): number {
  return Number(Object.entries(ERROR_CODES_BY_STATUS).find(([, codes]) => codes.includes(code))?.[0] ?? DEFAULT_STATUS);
}

/**
 * Returns 503 for a temporary failure, and otherwise 500. The edge and the LLM proxy use this: they build their own
 * refusals, so any other error is the server's fault.
 */
export function serverErrorStatusOf(problem: BerthError): number {
  return httpStatusOf(problem) === 503 ? 503 : 500;
}
