import type { ErrorCode } from '../../lib/error-codes.js';
import { BerthError, type Problem } from '../../lib/errors.js';
import type { LlmProtocol } from './price.js';

const ANTHROPIC_TYPES: Record<number, string> = {
  401: 'authentication_error',
  402: 'billing_error',
  403: 'permission_error',
  404: 'not_found_error',
  413: 'request_too_large',
  429: 'rate_limit_error',
  504: 'timeout_error',
};

/** An error that the LLM proxy itself raises, as opposed to one relayed from a provider. It has an HTTP status. */
export class LlmError extends BerthError {
  constructor(
    readonly status: number,
    problem: Problem,
    /** Seconds after which a retry may succeed. Without it, SDKs are told not to retry. */
    readonly retryAfter?: number,
  ) {
    super(problem);
  }
}

export function badRequest(message: string, fix: string, code: ErrorCode = 'invalid_request'): LlmError {
  return new LlmError(400, { code, message, fix });
}

/** Formats an error as the vendor's SDK expects it. `prefix` is what a user types before a Berth command. */
export function toVendorError(protocol: LlmProtocol, refusal: LlmError, prefix: string, requestId: string): object {
  const { status, code } = refusal;
  const message = refusal.lines(prefix).join(' ');
  const type = ANTHROPIC_TYPES[status] ?? (status < 500 ? 'invalid_request_error' : 'api_error');
  if (protocol === 'anthropic') return { type: 'error', error: { type, message }, request_id: requestId };
  const kind = status === 402 ? 'insufficient_quota' : status < 500 && status !== 429 ? 'invalid_request_error' : type;
  return { error: { message, type: kind, param: null, code } };
}

/** Hides the owner's balance, budgets and keys in an error that goes to a site's visitor. */
export function redactForVisitor(refusal: LlmError): LlmError {
  const { status, code, retryAfter } = refusal;
  if (![402, 403, 429].includes(status) || code === 'model_not_allowed') return refusal;
  const fix = "Try again later, or tell the site's owner.";
  return new LlmError(status, { code, message: 'This site cannot make LLM calls now.', fix }, retryAfter);
}
