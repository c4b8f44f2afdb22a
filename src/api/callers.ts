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
/** Without an account, one address gets this share of an account's calls. */
const ANONYMOUS_SHARE = 0.1;

export interface Client {
  caller: Caller;
  /** Whose its operations and idempotency keys are. */
  holder: string;
  /** What its calls are counted against. */
  payer: string;
  /** Aborts when its token stops working. */
  watch(): Promise<Watch>;
}

/** Who is calling over HTTP. Cookies never count here, so another site's page gains nothing by sending a browser. */
export interface Callers {
  /** With `open`, a request with no token is anonymous. Otherwise it is refused. */
  identify(request: IncomingMessage, open: boolean): Promise<Client>;
  /** Counts a call, and resolves to the headers that say how many are left. `refusal` is set if there were none. */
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
    fix: 'To make one',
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
  const revoked = new BerthError({ code: 'revoked', message: 'The token has stopped working.', fix: 'Make another.' });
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
      const message = `There can be ${allowed[kind]} calls a minute.`;
      const problem = { code: 'rate_limited', message, fix: `Wait ${seconds} seconds.`, data: { retryAfter: seconds } };
      return { headers, refusal: new BerthError(problem) };
    },
  };
}

/** Finds out whose an exchange is and counts it, or throws. `open` is as for `identify`. */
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
