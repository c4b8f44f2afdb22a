import type { IncomingMessage } from 'node:http';
import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import { z } from 'zod';
import type { Audit } from '../accounts/audit.js';
import type { Logins } from '../accounts/logins.js';
import type { Browser, Sessions, SignedIn } from '../accounts/sessions.js';
import { browserName, isFromElsewhere, localPath } from '../edge/browser-requests.js';
import { cookieLine, readCookie } from '../edge/cookies.js';
import { OWN_PATH, type Voucher, voucherPurpose } from '../edge/entrance.js';
import type { Forwarding } from '../edge/forwarded.js';
import { FROM_ELSEWHERE } from '../edge/gate-pages.js';
import type { Locator } from '../edge/locate.js';
import { type Notice, seeOther, sendNotice } from '../edge/notice.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import { networkOf } from '../lib/networks.js';
import { createRate } from '../lib/rate.js';
import type { Signer } from '../lib/secrets.js';
import type { Permissions } from '../sharing/permissions.js';
import { codePage, confirmPage, deadLinkPage, notSharedPage, tooManyPage } from './sign-in-pages.js';

const VOUCHER_MS = 60_000;
const CODE_WINDOW_SECONDS = 600;

/** The query with which a site's login flow redirects a browser here. */
const ERRAND = z.object({
  host: z.string().regex(/^[a-z0-9.-]{1,253}$/),
  path: z.string().transform(localPath),
  state: z.string().regex(/^[0-9a-f]{64}$/),
});

export interface SignInOptions {
  sessions: Sessions;
  logins: Logins;
  audit: Audit;
  permissions: Permissions;
  locator: Locator;
  signer: Signer;
  forwarding: Forwarding;
  addresses: Addresses;
  limits: Limits;
}

/** Returns the session that the request's cookie refers to, if it is valid. */
export async function sessionOf(
  { signer, sessions }: Pick<SignInOptions, 'signer' | 'sessions'>,
  request: IncomingMessage,
): Promise<SignedIn | undefined> {
  const held = signer.read<{ id: string }>('session', readCookie(request, 'session'));
  return held && sessions.check(held.id);
}

/** Creates the routes on the bare domain that sign a browser in and out, and issue login tickets for sites. */
export function signInRoutes(options: SignInOptions): Router {
  const { sessions, logins, audit, permissions, locator, signer, forwarding, addresses, limits } = options;
  const codes = createRate(limits.loginCodes, CODE_WINDOW_SECONDS);
  const browserOf = (request: IncomingMessage): Browser => ({
    browser: browserName(request),
    address: forwarding.addressOf(request),
  });

  /**
   * Redeems an approved login, and resolves to the cookies that sign the browser in. Ends the browser's previous
   * session, if any.
   */
  async function redeem(request: IncomingMessage, secret: string): Promise<string[] | undefined> {
    const [approved, earlier] = await Promise.all([logins.redeem(secret, 'session'), sessionOf(options, request)]);
    const session = approved && (await sessions.start(approved.fingerprint, browserOf(request)));
    if (!session) return undefined;
    if (earlier) await sessions.end(earlier.accountId, earlier.id);
    const until = session.expires.getTime();
    return [
      cookieLine('session', signer.sign('session', { id: session.id }, until), until),
      cookieLine('login', '', 0),
    ];
  }

  /**
   * Redirects a signed-in browser back to a site, with a login ticket. The host must be in the route table, so this
   * cannot be used as an open redirect.
   */
  async function vouch(request: IncomingMessage, session: SignedIn, errand: z.output<typeof ERRAND>): Promise<Notice> {
    const { host, path, state } = errand;
    const location = locator.locate(host, path);
    const role = location && (await permissions.roleOf(session.accountId, location.route.id));
    if (!location || !(location.route.public || role)) return notSharedPage(host, session.handle, addresses);
    const { route, prefix } = location;
    const origin = addresses.origin(host, forwarding.isSecure(request));
    // A public site needs an access cookie only for its site services.
    if (route.public && !(role && route.kind === 'site')) return seeOther(origin + path);
    const next = localPath(path.slice(prefix.length));
    const voucher: Voucher = { session: session.id, sessionEnd: session.expires.getTime(), state, next };
    const signed = signer.sign(voucherPurpose(route.id, host), voucher, Date.now() + VOUCHER_MS);
    return seeOther(`${origin}${prefix}${OWN_PATH}enter?voucher=${signed}`);
  }

  async function showCode(request: IncomingMessage, site: string | null): Promise<Notice> {
    const held = readCookie(request, 'login') ?? '';
    const pending = held ? await logins.peek(held, 'session') : undefined;
    const cookies = pending?.code && pending.handle && (await redeem(request, held));
    if (cookies) return seeOther(localPath(request.url), cookies);
    if (pending?.code && !pending.handle) return codePage(pending.code, site, addresses);

    const browser = browserOf(request);
    const wait = await codes.take(networkOf(browser.address));
    if (wait > 0) return tooManyPage(wait, addresses);
    const { secret, code } = await logins.request({ ...browser, site, scopes: null });
    const page = codePage(code, site, addresses);
    const cookie = cookieLine('login', secret, Date.now() + limits.loginTime * 1000);
    return { ...page, headers: { ...page.headers, 'set-cookie': cookie } };
  }

  function page(answer: (context: RouterContext, session: SignedIn | undefined) => Promise<Notice>): RouterMiddleware {
    return async (context) => {
      const { req: request, res: response } = context;
      const foreign = isFromElsewhere(request, forwarding.isSecure(request));
      const notice = foreign ? FROM_ELSEWHERE : await answer(context, await sessionOf(options, request));
      context.respond = false;
      sendNotice(request, response, notice);
    };
  }

  const router = new Router();
  router.get(
    '/login',
    page(async ({ req, query }, session) => {
      const errand = ERRAND.safeParse(query).data;
      if (!session) return showCode(req, errand?.host ?? null);
      return errand ? vouch(req, session, errand) : seeOther(localPath(`${query.next}`));
    }),
  );
  router.get('/login/status', async (context) => {
    const held = readCookie(context.req, 'login');
    context.set({ 'cache-control': 'no-store', 'cross-origin-resource-policy': 'same-origin' });
    // The cookie is missing if another tab finished signing in, the code expired, or the browser blocks cookies. Keep
    // waiting unless there is a session, so that the page does not reload in a loop.
    context.body = {
      waiting: held ? (await logins.peek(held, 'session'))?.handle === null : !(await sessionOf(options, context.req)),
    };
  });
  // A GET does not redeem the link, because a chat program's link preview would use it up.
  router.get(
    '/login/link/:secret',
    page(async ({ params }) => {
      const handle = (await logins.peek(params.secret ?? '', 'session'))?.handle;
      return handle ? confirmPage(handle) : deadLinkPage(addresses);
    }),
  );
  router.post(
    '/login/link/:secret',
    page(async ({ req, params }) => {
      const cookies = await redeem(req, params.secret ?? '');
      return cookies ? seeOther('/', cookies) : deadLinkPage(addresses);
    }),
  );
  router.post(
    '/logout',
    page(async ({ req }, session) => {
      if (session) {
        await sessions.end(session.accountId, session.id);
        await audit.record(
          { ...session, address: forwarding.addressOf(req) },
          { action: 'sign-out', target: session.id },
        );
      }
      return seeOther('/', [cookieLine('session', '', 0)]);
    }),
  );
  return router;
}
