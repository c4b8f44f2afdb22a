import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { ShareLinks } from '../../core/access/share-links.js';
import type { SitePasswords } from '../../core/access/site-passwords.js';
import { newSecret, type Signer, sha256Hex } from '../../lib/secrets.js';
import { isCrossOriginRequest, isNavigation, readForm, safeLocalPath } from '../http/browser-requests.js';
import { readCookie, setCookieHeader } from '../http/cookies.js';
import { NOT_FOUND, type Notice, seeOther, sendNotice } from '../http/notice-page.js';
import type { Forwarding } from '../http/proxy-headers.js';
import type { Route } from '../routing/route-table.js';
import {
  CROSS_ORIGIN_REFUSED,
  INVALID_SHARE_LINK,
  noSuchSitePage,
  passwordPage,
  type RequestedLocation,
  shareLinkPage,
  signInFailedPage,
} from './access-pages.js';
import { type AccessCookie, type Authorizer, passwordVersionTag } from './authorizer.js';

/** The path prefix that Berth reserves on every site. */
export const RESERVED_PATH = '/_berth/';

/** A short-lived ticket that the bare domain signs to send a signed-in browser back to a site. */
export interface LoginTicket {
  session: string;
  sessionEnd: number;
  /**
   * The hash of the `state` cookie that the site gave this browser, which makes the ticket useless in any other
   * browser.
   */
  state: string;
  next: string;
}

/**
 * Returns the `purpose` string to sign a login ticket with, which makes the ticket valid for only one route and host.
 */
export const loginTicketPurpose = (routeId: string, host: string): string => `voucher ${routeId} ${host}`;

/**
 * A request for a site, app or machine. `route` is undefined if nothing has the requested name. The response must then
 * be the same as for a private site, so that private names stay hidden.
 */
export interface SiteLoginRequest extends RequestedLocation {
  route: Route | undefined;
  request: IncomingMessage;
  response: ServerResponse;
}

/** The ways in which a browser gets an access cookie: by signing in, with a password, or with a share link. */
export interface LoginFlow {
  /** Handles a request under `RESERVED_PATH`. */
  serve(visit: SiteLoginRequest): Promise<void>;
  /** Responds to a request that the authorizer has denied, with a password form, a sign-in redirect or a 404. */
  deny(visit: SiteLoginRequest): void;
}

interface Options {
  authorizer: Authorizer;
  shareLinks: ShareLinks;
  sitePasswords: SitePasswords;
  signer: Signer;
  forwarding: Forwarding;
  addresses: Addresses;
  limits: Limits;
}

export function createLoginFlow({
  authorizer,
  shareLinks,
  sitePasswords,
  signer,
  forwarding,
  addresses,
  limits,
}: Options): LoginFlow {
  function grantAccess(
    { request, prefix }: SiteLoginRequest,
    route: Route,
    access: AccessCookie,
    until: number,
    next = '/',
  ): Notice {
    return seeOther(prefix + next, [authorizer.issueAccessCookie(route, request, access, until)]);
  }

  /** Redirects to the bare domain for a login ticket, because only the bare domain receives the session cookie. */
  function redirectToSignIn({ request, host, prefix }: SiteLoginRequest, next: string): Notice {
    const existingState = readCookie(request, 'state');
    const state = existingState && /^[\w-]{43}$/.test(existingState) ? existingState : newSecret();
    const query = new URLSearchParams({ host, path: prefix + next, state: sha256Hex(state) });
    const bareOrigin = addresses.origin(addresses.domain, forwarding.isSecure(request));
    return seeOther(`${bareOrigin}/login?${query}`, [setCookieHeader('state', state, Date.now() + 86_400_000)]);
  }

  function redeemTicket(visit: SiteLoginRequest, signed: string | null): Notice {
    const { route, host, request } = visit;
    const ticket = route && signer.read<LoginTicket>(loginTicketPurpose(route.id, host), signed ?? '');
    // Redirect even on failure. If the browser stayed on this URL, which contains the ticket, the site's own scripts
    // could read the ticket.
    if (!route || ticket?.state !== sha256Hex(readCookie(request, 'state') ?? ''))
      return seeOther(`${visit.prefix}${RESERVED_PATH}failed`);
    return grantAccess(visit, route, { via: 'session', id: ticket.session }, ticket.sessionEnd, ticket.next);
  }

  async function tryPassword(visit: SiteLoginRequest, route: Route, stored: string): Promise<Notice> {
    const form = await readForm(visit.request);
    const next = safeLocalPath(form.get('next'));
    const guess = { password: form.get('password') ?? '', address: forwarding.addressOf(visit.request) };
    const verdict = await sitePasswords.check({ ...guess, targetId: route.id, stored });
    if (verdict !== true) return passwordPage({ ...visit, path: next }, verdict);
    return grantAccess(
      visit,
      route,
      { via: 'password', id: passwordVersionTag(stored) },
      Date.now() + limits.sessionTime * 1000,
      next,
    );
  }

  async function followLink(visit: SiteLoginRequest, secret: string): Promise<Notice> {
    const { route, request, host, prefix } = visit;
    authorizer.assertCurrent();
    const link = route && (await shareLinks.find(route.id, secret));
    if (!route || !link) return INVALID_SHARE_LINK;
    const existingAccess = authorizer.readAccessCookie(route, request);
    // Do not spend a use of the link on a visitor who is signed in or has already used it.
    if (
      existingAccess &&
      (existingAccess.via === 'session' || existingAccess.id === link.id) &&
      (await authorizer.authorize(route, request))
    )
      return seeOther(`${prefix}/`);
    const usesLeft = (link.maxUses ?? Number.POSITIVE_INFINITY) - link.uses;
    // A link with limited uses needs a button press, because chat apps and mail scanners fetch every link that they
    // see, and would use it up.
    if (request.method !== 'POST' && link.maxUses !== null)
      return usesLeft > 0 ? shareLinkPage(host + prefix, usesLeft) : INVALID_SHARE_LINK;
    if (!(await shareLinks.use(link.id))) return INVALID_SHARE_LINK;
    return grantAccess(visit, route, { via: 'link', id: link.id }, Date.parse(link.expiresAt));
  }

  async function answer(visit: SiteLoginRequest): Promise<Notice> {
    const { route, request, path } = visit;
    if (isCrossOriginRequest(request, forwarding.isSecure(request))) return CROSS_ORIGIN_REFUSED;
    const [, action = '', search] = /^([^?]*)(.*)$/s.exec(path.slice(RESERVED_PATH.length)) ?? [];
    const query = new URLSearchParams(search);
    if (action === 'sign-in') return redirectToSignIn(visit, safeLocalPath(query.get('next')));
    if (action === 'report')
      return seeOther(`${addresses.url()}/report?${new URLSearchParams({ url: visit.host + visit.prefix })}`);
    if (action === 'failed') return signInFailedPage({ ...visit, path: '/' });
    if (action === 'enter') return redeemTicket(visit, query.get('voucher'));
    if (action.startsWith('link/')) return followLink(visit, action.slice('link/'.length));
    if (action !== 'password') return NOT_FOUND;
    return route?.password && request.method === 'POST'
      ? tryPassword(visit, route, route.password)
      : seeOther(`${visit.prefix}/`);
  }

  return {
    serve: async (visit) => sendNotice(visit.request, visit.response, await answer(visit)),
    deny(visit) {
      const { route, request, response } = visit;
      const destination = { ...visit, path: safeLocalPath(visit.path) };
      if (route?.password) return sendNotice(request, response, passwordPage(destination));
      sendNotice(
        request,
        response,
        isNavigation(request) ? redirectToSignIn(visit, destination.path) : noSuchSitePage(destination, addresses),
      );
    },
  };
}
