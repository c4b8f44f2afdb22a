import { unescape as percentDecode } from 'node:querystring';
import type { Dispatcher } from 'undici';
import type { Limits } from '../../config/limits.js';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import type { DnsLookup } from '../../lib/net/dns.js';
import { createTenantDispatcher } from '../../lib/net/tenant-dispatcher.js';
import { formatDuration } from '../../lib/text/units.js';
import type { DeliveryOutcome } from './retry-schedule.js';
import { signedHeaders } from './signature.js';

const FAILURE_REASONS: Record<string, string> = {
  ECONNREFUSED: 'The connection was refused.',
  ECONNRESET: 'The connection was closed without an answer.',
  UND_ERR_SOCKET: 'The connection was closed without an answer.',
  UND_ERR_CONNECT_TIMEOUT: 'The host did not accept a connection in time.',
  UND_ERR_HEADERS_OVERFLOW: "The answer's headers were too large.",
};

export interface WebhookMessage {
  id: string;
  body: string;
  url: string;
  secret: string;
}

/** Makes one delivery attempt. Rejects only if `closing` aborts first. */
export type PostWebhook = (message: WebhookMessage, closing: AbortSignal) => Promise<DeliveryOutcome>;

/**
 * Describes a failed attempt. A network error's own message is never used, because it can quote the URL or what the
 * receiver sent.
 */
function reasonFor(error: unknown): string {
  if (error instanceof BerthError) return error.lines('').join(' ');
  const code = errorCode(error) ?? '';
  if (/CERT|SSL|TLS|SIGNATURE/.test(code)) return `There was no trusted TLS connection (${code}).`;
  return FAILURE_REASONS[code] ?? `The request failed${code ? ` (${code})` : ''}.`;
}

function outcomeOf({ statusCode: status, headers }: Dispatcher.ResponseData): DeliveryOutcome {
  if (status >= 200 && status < 300) return { status, error: null };
  const advice = status >= 300 && status < 400 ? ' Redirects are not followed.' : '';
  return { status, error: `The answer was ${status}.${advice}`, retryAfter: Number(headers['retry-after']) || 0 };
}

function basicAuthorization({ username, password }: URL): Record<string, string> {
  if (!username && !password) return {};
  return { authorization: `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}` };
}

export function createPostWebhook({
  policy,
  lookUp,
  limits,
}: {
  policy: NetworkPolicy;
  lookUp: DnsLookup;
  limits: Limits;
}): PostWebhook {
  return async (message, closing) => {
    const url = new URL(message.url);
    const signal = timeoutSignal(limits.webhookTime * 1000, closing);
    // Each attempt has its own dispatcher, so that the address is checked every time and no socket outlives the
    // attempt.
    const dispatcher = createTenantDispatcher({ policy, lookUp, signal });
    try {
      const pending = dispatcher.request({
        origin: url.origin,
        path: url.pathname + url.search,
        method: 'POST',
        headers: {
          'content-type': 'application/json',
          'user-agent': 'Berth-Webhooks',
          ...basicAuthorization(url),
          ...signedHeaders(message),
        },
        body: message.body,
      });
      const response = await unlessAborted(pending, signal);
      // The body is not read: it could be endless, and an error page often repeats the URL.
      response.body.on('error', () => {}).destroy();
      return outcomeOf(response);
    } catch (error) {
      closing.throwIfAborted();
      const timeoutMessage = `There was no answer in ${formatDuration(limits.webhookTime)}.`;
      return { status: null, error: signal.aborted ? timeoutMessage : reasonFor(error) };
    } finally {
      await dispatcher.destroy();
    }
  };
}
