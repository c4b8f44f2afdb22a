import type { IncomingMessage } from 'node:http';
import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Logins } from '../../core/accounts/logins.js';
import type { BrowserInfo, BrowserSession, Sessions } from '../../core/accounts/sessions.js';
import { CROSS_ORIGIN_REFUSED } from '../../edge/auth/access-pages.js';
import { type LoginTicket, loginTicketPurpose, RESERVED_PATH } from '../../edge/auth/login-flow.js';
import { browserName, isCrossOriginRequest, safeLocalPath } from '../../edge/http/browser-requests.js';
import { readCookie, setCookieHeader } from '../../edge/http/cookies.js';
import { type Notice, seeOther, sendNotice } from '../../edge/http/notice-page.js';
import type { Forwarding } from '../../edge/http/proxy-headers.js';
import type { RouteLocator } from '../../edge/routing/route-locator.js';
import { clientNetworkOf } from '../../lib/net/ip-addresses.js';
import type { Signer } from '../../lib/secrets.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import {
  confirmLoginPage,
  expiredLoginLinkPage,
  loginCodePage,
  notSharedPage,
  tooManyCodesPage,
} from './sign-in-pages.js';

const LOGIN_TICKET_MS = 60_000;
const CODE_WINDOW_SECONDS = 600;

/** The query parameters that a site adds when it redirects a browser here to sign in. */
const SITE_LOGIN_QUERY = z.object({
  host: z.string().regex(/^[a-z0-9.-]{1,253}$/),
  path: z.string().transform(safeLocalPath),
  state: z.string().regex(/^[0-9a-f]{64}$/),
});

export interface SignInOptions {
  sessions: Sessions;
  logins: Logins;
  audit: Audit;
  permissions: Permissions;
  locator: RouteLocator;
  signer: Signer;
  forwarding: Forwarding;
  addresses: Addresses;
  limits: Limits;
}

/** Returns the session that the request's cookie refers to, if it is valid. */
export async function readSession(
  { signer, sessions }: Pick<SignInOptions, 'signer' | 'sessions'>,
  request: IncomingMessage,
): Promise<BrowserSession | undefined> {
  const cookie = signer.read<{ id: string }>('session', readCookie(request, 'session'));
  return cookie && sessions.check(cookie.id);
}

/** Creates the routes on the bare domain that sign a browser in and out, and issue login tickets for sites. */
export function signInRoutes(options: SignInOptions): Router {
  const { sessions, logins, audit, permissions, locator, signer, forwarding, addresses, limits } = options;
  const codeLimiter = createRateLimiter(limits.loginCodes, CODE_WINDOW_SECONDS);
  const browserOf = (request: IncomingMessage): BrowserInfo => ({
    browser: browserName(request),
    address: forwarding.addressOf(request),
  });

  /**
   * Redeems an approved login, and resolves to the cookies that sign the browser in, or to undefined if the login is
   * not valid. Ends the browser's previous session, if any.
   */
  async function redeem(request: IncomingMessage, secret: string): Promise<string[] | undefined> {
    const [approved, earlier] = await Promise.all([logins.redeem(secret, 'session'), readSession(options, request)]);
    const session = approved && (await sessions.start(approved.fingerprint, browserOf(request)));
    if (!session) return undefined;
    if (earlier) await sessions.revoke(earlier.accountId, earlier.id);
    const until = session.expires.getTime();
    return [
      setCookieHeader('session', signer.sign('session', { id: session.id }, until), until),
      setCookieHeader('login', '', 0),
    ];
  }

  /**
   * Redirects a signed-in browser back to a site, with a short-lived signed ticket that the site exchanges for its own
   * access cookie. The host must be one that this server serves, so this cannot be used as an open redirect.
   */
  async function redirectToSite(
    request: IncomingMessage,
    session: BrowserSession,
    siteLogin: z.output<typeof SITE_LOGIN_QUERY>,
  ): Promise<Notice> {
    const { host, path, state } = siteLogin;
    const location = locator.locate(host, path);
    const role = location && (await permissions.roleOf(session.accountId, location.route.id));
    if (!location || !(location.route.public || role)) return notSharedPage(host, session.handle, addresses);
    const { route, prefix } = location;
    const origin = addresses.origin(host, forwarding.isSecure(request));
    // Anyone can open a public site or app, so skip the ticket. The exception is a user with a role on a site, who
    // needs an access cookie for its services, such as the key-value store.
    if (route.public && !(role && route.kind === 'site')) return seeOther(origin + path);
    const next = safeLocalPath(path.slice(prefix.length));
    const ticket: LoginTicket = { session: session.id, sessionEnd: session.expires.getTime(), state, next };
    const signed = signer.sign(loginTicketPurpose(route.id, host), ticket, Date.now() + LOGIN_TICKET_MS);
    return seeOther(`${origin}${prefix}${RESERVED_PATH}enter?voucher=${signed}`);
  }

  /**
   * Shows a login code for the user to approve over SSH. If the browser's code has already been approved, signs it in
   * instead.
   */
  async function showCode(request: IncomingMessage, site: string | null): Promise<Notice> {
    const loginSecret = readCookie(request, 'login') ?? '';
    const pending = loginSecret ? await logins.peek(loginSecret, 'session') : undefined;
    const cookies = pending?.code && pending.handle && (await redeem(request, loginSecret));
    if (cookies) return seeOther(safeLocalPath(request.url), cookies);
    if (pending?.code && !pending.handle) return loginCodePage(pending.code, site, addresses);

    const browser = browserOf(request);
    const wait = await codeLimiter.consume(clientNetworkOf(browser.address));
    if (wait > 0) return tooManyCodesPage(wait, addresses);
    const { secret, code } = await logins.request({ ...browser, site, scopes: null });
    const page = loginCodePage(code, site, addresses);
    const cookie = setCookieHeader('login', secret, Date.now() + limits.loginTime * 1000);
    return { ...page, headers: { ...page.headers, 'set-cookie': cookie } };
  }

  /** Wraps a page's handler to refuse cross-origin requests and look up the browser's session. */
  function page(
    answer: (context: RouterContext, session: BrowserSession | undefined) => Promise<Notice>,
  ): RouterMiddleware {
    return async (context) => {
      const { req: request, res: response } = context;
      const isCrossSite = isCrossOriginRequest(request, forwarding.isSecure(request));
      const notice = isCrossSite ? CROSS_ORIGIN_REFUSED : await answer(context, await readSession(options, request));
      context.respond = false;
      sendNotice(request, response, notice);
    };
  }

  const router = new Router();
  router.get(
    '/login',
    page(async ({ req, query }, session) => {
      const siteLogin = SITE_LOGIN_QUERY.safeParse(query).data;
      if (!session) return showCode(req, siteLogin?.host ?? null);
      return siteLogin ? redirectToSite(req, session, siteLogin) : seeOther(safeLocalPath(`${query.next}`));
    }),
  );
  router.get('/login/status', async (context) => {
    const loginSecret = readCookie(context.req, 'login');
    context.set({ 'cache-control': 'no-store', 'cross-origin-resource-policy': 'same-origin' });
    // The login cookie is missing if another tab finished signing in, the code expired, or the browser blocks cookies.
    // In that case, tell the page to keep waiting unless there is a session, so that it does not reload in a loop.
    context.body = {
      waiting: loginSecret
        ? (await logins.peek(loginSecret, 'session'))?.handle === null
        : !(await readSession(options, context.req)),
    };
  });
  // A GET does not redeem the link, because a chat program's link preview would use it up.
  router.get(
    '/login/link/:secret',
    page(async ({ params }) => {
      const handle = (await logins.peek(params.secret ?? '', 'session'))?.handle;
      return handle ? confirmLoginPage(handle) : expiredLoginLinkPage(addresses);
    }),
  );
  router.post(
    '/login/link/:secret',
    page(async ({ req, params }) => {
      const cookies = await redeem(req, params.secret ?? '');
      return cookies ? seeOther('/', cookies) : expiredLoginLinkPage(addresses);
    }),
  );
  router.post(
    '/logout',
    page(async ({ req }, session) => {
      if (session) {
        await sessions.revoke(session.accountId, session.id);
        await audit.record(
          { ...session, address: forwarding.addressOf(req) },
          { action: 'sign-out', target: session.id },
        );
      }
      return seeOther('/', [setCookieHeader('session', '', 0)]);
    }),
  );
  return router;
}
