import type { IncomingMessage } from 'node:http';
import type { Limits } from '../../config/limits.js';
import type { GrantWatch } from '../../core/access/permissions.js';
import { anonymousCaller, type Caller } from '../../core/accounts/caller.js';
import { bearerToken, type Tokens } from '../../core/accounts/tokens.js';
import type { Meters } from '../../core/quotas/meters.js';
import type { AnonymousSites } from '../../deploy/publish/anonymous-sites.js';
import { isCrossOriginRequest } from '../../edge/http/browser-requests.js';
import type { Forwarding } from '../../edge/http/proxy-headers.js';
import type { Problem } from '../../lib/errors.js';
import { BerthError } from '../../lib/errors.js';
import { clientNetworkOf } from '../../lib/net/ip-addresses.js';
import { sha256Hex } from '../../lib/secrets.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { ApiExchange } from './endpoint.js';
import { watchAccess } from './watch-access.js';

const WINDOW_SECONDS = 60;
/** The share of an account's rate limit that one anonymous address gets. */
const ANONYMOUS_SHARE = 0.1;

/** The authenticated or anonymous sender of an API request. */
export interface ApiRequester {
  caller: Caller;
  /**
   * Identifies who owns an operation or an idempotency key, so that one client cannot see another's. For a token it is
   * the token's id, and for a request without one it is the client's network.
   */
  holder: string;
  /**
   * Identifies whose rate and concurrency limits a call counts against: the account's id, or the network of an
   * anonymous client.
   */
  payer: string;
  /** Returns a watch whose signal aborts when the client's token or browser session expires or is revoked. */
  watch(): Promise<GrantWatch>;
}

/**
 * Authenticates and rate-limits API requests. Cookies are never accepted here, so a cross-site request from a browser
 * carries no authority.
 */
export interface ApiAuthenticator {
  /**
   * Identifies the sender of a request. A request with no token is anonymous if `allowAnonymous` is set, and is refused
   * otherwise.
   */
  identify(request: IncomingMessage, allowAnonymous: boolean): Promise<ApiRequester>;
  /**
   * Counts a call against the rate limit, and resolves to the rate-limit headers. `refusal` is set if the limit was
   * exceeded.
   */
  count(client: ApiRequester): Promise<{ headers: Record<string, string>; refusal?: BerthError }>;
}

export interface ApiAuthenticatorOptions {
  tokens: Tokens;
  anonymousSites: AnonymousSites;
  forwarding: Forwarding;
  changes: ChangeFeed;
  limits: Limits;
  meters: Meters;
}

function unauthorized(message: string): BerthError {
  return new BerthError({
    code: 'unauthorized',
    message: `${message} Send 'Authorization: Bearer TOKEN'.`,
    fix: 'To create one',
    command: 'token create --scope read,deploy',
  });
}

export function createApiAuthenticator(options: ApiAuthenticatorOptions): ApiAuthenticator {
  const { tokens, anonymousSites, forwarding, changes, limits, meters } = options;
  const callLimits = { account: limits.apiCalls, anonymous: Math.ceil(limits.apiCalls * ANONYMOUS_SHARE) };
  const rateLimiters = {
    account: createRateLimiter(callLimits.account, WINDOW_SECONDS),
    anonymous: createRateLimiter(callLimits.anonymous, WINDOW_SECONDS),
  };
  const noopWatch = async (): Promise<GrantWatch> => ({ signal: new AbortController().signal, release() {} });
  const revoked = new BerthError({
    code: 'revoked',
    message: 'The token has stopped working.',
    fix: 'Create a new token.',
  });
  const watch = (token: string): Promise<GrantWatch> => watchAccess(changes, () => tokens.check(token), revoked);

  return {
    async identify(request, allowAnonymous) {
      const address = forwarding.addressOf(request);
      const anonymousFields = { payer: clientNetworkOf(address), watch: noopWatch };
      if (request.headers.authorization === undefined) {
        if (!allowAnonymous || isCrossOriginRequest(request, forwarding.isSecure(request)))
          throw unauthorized('This needs a token.');
        return { ...anonymousFields, caller: anonymousCaller(address), holder: anonymousFields.payer };
      }
      const token = bearerToken(request.headers.authorization);
      const bearer = token && (await tokens.check(token));
      if (token && bearer) {
        const { id, accountId, handle, fingerprint, scopes, expires, onlyApp } = bearer;
        const caller = {
          accountId,
          handle,
          fingerprint,
          admin: false,
          address,
          onlyApp,
          token: { id, scopes, expires },
        };
        return { caller, holder: id, payer: accountId, watch: () => watch(token) };
      }
      const claimCaller = token && (await anonymousSites.authenticate(token, address));
      if (token && claimCaller) return { ...anonymousFields, caller: claimCaller, holder: sha256Hex(token) };
      throw unauthorized('That is not a token, or it has expired or been revoked.');
    },
    async count({ caller, payer }) {
      const kind = caller.anonymous ? 'anonymous' : 'account';
      const { left, seconds, refused } = await rateLimiters[kind].count(payer);
      const headers = {
        'ratelimit-limit': `${callLimits[kind]}`,
        'ratelimit-remaining': `${left}`,
        'ratelimit-reset': `${seconds}`,
      };
      if (!refused) return { headers };
      meters.refusals.apiCalls++;
      const message = `The rate limit is ${callLimits[kind]} calls a minute.`;
      const problem: Problem = {
        code: 'rate_limited',
        message,
        fix: `Wait ${seconds} seconds.`,
        data: { retryAfter: seconds },
      };
      return { headers, refusal: new BerthError(problem) };
    },
  };
}

/**
 * Authenticates a request and counts it against the rate limit. Throws if either check fails. `open` allows anonymous
 * requests, and `counted: false` skips the rate limit.
 */
export async function authenticateRequest(
  authenticator: ApiAuthenticator,
  exchange: ApiExchange,
  { open: allowAnonymous = false, counted = true } = {},
): Promise<ApiRequester> {
  const { context } = exchange;
  const client = await authenticator.identify(context.req, allowAnonymous);
  exchange.who = client.caller;
  const { headers = {}, refusal } = counted ? await authenticator.count(client) : {};
  context.set(headers);
  if (refusal) throw refusal;
  return client;
}
