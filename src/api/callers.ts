import type { IncomingMessage } from 'node:http';
import { anonymousCaller, type Caller } from '../accounts/caller.js';
import { bearerToken, type Tokens } from '../accounts/tokens.js';
import type { Changes } from '../db/changes.js';
import { isFromElsewhere } from '../edge/browser-requests.js';
import type { Forwarding } from '../edge/forwarded.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { networkOf } from '../lib/networks.js';
import { createRate } from '../lib/rate.js';
import { hashOf } from '../lib/secrets.js';
import type { AnonymousSites } from '../publish/anonymous.js';
import type { Watch } from '../sharing/permissions.js';
import type { Exchange } from './exchange.js';
import { watchAccess } from './watch-access.js';

const WINDOW_SECONDS = 60;
/** The share of an account's rate limit that one anonymous address gets. */
const ANONYMOUS_SHARE = 0.1;

/** The authenticated or anonymous sender of an API request. */
export interface Client {
  caller: Caller;
  /** The key that scopes this client's operations and idempotency keys. */
  holder: string;
  /** The key that this client's calls are counted against for rate limits. */
  payer: string;
  /** Returns a watch whose signal aborts when the client's token expires or is revoked. */
  watch(): Promise<Watch>;
}

/**
 * Authenticates and rate-limits API requests. Cookies are never accepted here, so a cross-site request from a browser
 * carries no authority.
 */
export interface Callers {
  /**
   * Identifies the sender of a request. A request with no token is anonymous if `allowAnonymous` is set, and is refused
   * otherwise.
   */
  identify(request: IncomingMessage, open: boolean): Promise<Client>;
  /**
   * Counts a call against the rate limit, and resolves to the rate-limit headers. `refusal` is set if the limit was
   * exceeded.
   */
  count(client: Client): Promise<{ headers: Record<string, string>; refusal?: BerthError }>;
}

export interface CallerOptions {
  tokens: Tokens;
  anonymousSites: AnonymousSites;
  forwarding: Forwarding;
  changes: Changes;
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

export function createCallers(options: CallerOptions): Callers {
  const { tokens, anonymousSites, forwarding, changes, limits, meters } = options;
  const allowed = { account: limits.apiCalls, anonymous: Math.ceil(limits.apiCalls * ANONYMOUS_SHARE) };
  const rates = {
    account: createRate(allowed.account, WINDOW_SECONDS),
    anonymous: createRate(allowed.anonymous, WINDOW_SECONDS),
  };
  const unwatched = async (): Promise<Watch> => ({ signal: new AbortController().signal, release() {} });
  const revoked = new BerthError({
    code: 'revoked',
    message: 'The token has stopped working.',
    fix: 'Create a new token.',
  });
  const watch = (token: string): Promise<Watch> => watchAccess(changes, () => tokens.check(token), revoked);

  return {
    async identify(request, open) {
      const address = forwarding.addressOf(request);
      const stranger = { payer: networkOf(address), watch: unwatched };
      if (request.headers.authorization === undefined) {
        if (!open || isFromElsewhere(request, forwarding.isSecure(request))) throw unauthorized('This needs a token.');
        return { ...stranger, caller: anonymousCaller(address), holder: stranger.payer };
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
      const claimant = token && (await anonymousSites.callerOf(token, address));
      if (token && claimant) return { ...stranger, caller: claimant, holder: hashOf(token) };
      throw unauthorized('That is not a token, or it has expired or been revoked.');
    },
    async count({ caller, payer }) {
      const kind = caller.anonymous ? 'anonymous' : 'account';
      const { left, seconds, refused } = await rates[kind].count(payer);
      const headers = {
        'ratelimit-limit': `${allowed[kind]}`,
        'ratelimit-remaining': `${left}`,
        'ratelimit-reset': `${seconds}`,
      };
      if (!refused) return { headers };
      meters.refusals.apiCalls++;
      const message = `The rate limit is ${allowed[kind]} calls a minute.`;
      const problem = { code: 'rate_limited', message, fix: `Wait ${seconds} seconds.`, data: { retryAfter: seconds } };
      return { headers, refusal: new BerthError(problem) };
    },
  };
}

/**
 * Authenticates a request and counts it against the rate limit. Throws if either check fails. `open` allows anonymous
 * requests.
 */
export async function admit(
  callers: Callers,
  exchange: Exchange,
  { open = false, counted = true } = {},
): Promise<Client> {
  const { context } = exchange;
  const client = await callers.identify(context.req, open);
  exchange.who = client.caller;
  const { headers = {}, refusal } = counted ? await callers.count(client) : {};
  context.set(headers);
  if (refusal) throw refusal;
  return client;
}
