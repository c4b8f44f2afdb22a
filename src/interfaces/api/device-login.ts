import Router from '@koa/router';
import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Logins } from '../../core/accounts/logins.js';
import { TOKEN_SCOPES, type Tokens } from '../../core/accounts/tokens.js';
import type { Forwarding } from '../../edge/http/proxy-headers.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { clientNetworkOf } from '../../lib/net/ip-addresses.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import type { ApiEndpoint } from './endpoint.js';
import { API_PREFIX } from './rest-routes.js';
import { readSmallBody } from './small-request-body.js';

const POLL_SECONDS = 1;
const TOKEN_SECONDS = 90 * 86_400;
const CODE_WINDOW_SECONDS = 600;

export const DEVICE_REQUEST = z.object({ scopes: z.array(z.enum(TOKEN_SCOPES)).min(1).default(['read', 'deploy']) });
export const DEVICE_POLL = z.object({ deviceCode: z.string().max(100) });

export interface DeviceLoginOptions {
  logins: Logins;
  accounts: Accounts;
  tokens: Tokens;
  audit: Audit;
  forwarding: Forwarding;
  endpoint: ApiEndpoint;
  addresses: Addresses;
  limits: Limits;
}

/**
 * Creates the device-code login routes. A program with no SSH key gets a token once a user approves its code over SSH.
 */
export function deviceLoginRoutes({
  logins,
  accounts,
  tokens,
  audit,
  forwarding,
  endpoint,
  addresses,
  limits,
}: DeviceLoginOptions): Router {
  const codeLimiter = createRateLimiter(limits.loginCodes, CODE_WINDOW_SECONDS);
  const router = new Router({ prefix: API_PREFIX });

  router.post(
    '/device',
    endpoint(async ({ context: { req: request } }) => {
      const scopes = DEVICE_REQUEST.safeParse(await readSmallBody(request)).data?.scopes;
      if (!scopes)
        throw new UsageError({
          message: 'The list of scopes is not valid.',
          fix: `Send a list of any of: ${TOKEN_SCOPES.join(', ')}.`,
        });
      const address = forwarding.addressOf(request);
      const retryAfter = await codeLimiter.consume(clientNetworkOf(address));
      if (retryAfter > 0)
        throw new BerthError({
          code: 'rate_limited',
          message: 'This address has asked for too many codes.',
          fix: 'Try again later.',
          data: { retryAfter },
        });
      const { secret, code } = await logins.request({
        browser: 'a program',
        address,
        site: null,
        scopes: [...new Set(scopes)],
      });
      const timing = { interval: POLL_SECONDS, expiresIn: limits.loginTime };
      return {
        status: 200,
        body: { deviceCode: secret, userCode: code, command: `${addresses.ssh()}login ${code}`, ...timing },
      };
    }),
  );

  router.post(
    '/device/token',
    endpoint(async ({ context: { req: request } }) => {
      const secret = DEVICE_POLL.safeParse(await readSmallBody(request)).data?.deviceCode ?? '';
      const approved = await logins.redeem(secret, 'token');
      const caller = approved && (await accounts.findByKey(approved.fingerprint, forwarding.addressOf(request)));
      if (approved && caller) {
        const created = await tokens.create(caller, {
          scopes: approved.scopes,
          label: 'Device code',
          seconds: TOKEN_SECONDS,
        });
        await audit.record(caller, { action: 'token create', target: created.id });
        return { status: 201, body: created };
      }
      if (await logins.peek(secret, 'token')) return { status: 202, body: { state: 'waiting' } };
      throw new BerthError({
        code: 'bad_code',
        message: 'That device code is wrong, used or expired.',
        fix: 'Request a new code.',
      });
    }),
  );
  return router;
}
