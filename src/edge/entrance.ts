import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import { hashOf, newSecret, type Signer } from '../lib/secrets.js';
import type { Links } from '../sharing/links.js';
import type { Passwords } from '../sharing/passwords.js';
import { isFromElsewhere, isNavigation, localPath, readForm } from './browser-requests.js';
import { cookieLine, readCookie } from './cookies.js';
import type { Forwarding } from './forwarded.js';
import { type Gate, markOf, type Pass } from './gate.js';
import {
  DEAD_LINK,
  FROM_ELSEWHERE,
  linkPage,
  nothingHere,
  passwordPage,
  signInFailed,
  type Wanted,
} from './gate-pages.js';
import { NOT_FOUND, type Notice, seeOther, sendNotice } from './notice.js';
import type { Route } from './routes.js';

/** The path prefix that Berth reserves on every site. */
export const OWN_PATH = '/_berth/';

/** A short-lived ticket that the bare domain signs to send a signed-in browser back to a site. */
export interface Voucher {
  session: string;
  sessionEnd: number;
  /**
   * The hash of the `state` cookie that the site gave this browser, which makes the ticket useless in any other
   * browser.
   */
  state: string;
  next: string;
}

/** Returns the signing purpose that binds a login ticket to one route and host. */
export const voucherPurpose = (routeId: string, host: string): string => `voucher ${routeId} ${host}`;

/**
 * A request for a site, app or machine. `route` is undefined if the name does not exist, and the response must then be
 * the same as for a private one.
 */
export interface Arrival extends Wanted {
  route: Route | undefined;
  request: IncomingMessage;
  response: ServerResponse;
}

/** The ways in which a browser gets an access cookie: by signing in, with a password, or with a share link. */
export interface Entrance {
  /** Handles a request under `RESERVED_PATH`. */
  serve(arrival: Arrival): Promise<void>;
  /** Responds to a request that the authorizer has denied, with a password form, a sign-in redirect or a 404. */
  turnAway(arrival: Arrival): void;
}

interface Options {
  gate: Gate;
  links: Links;
  passwords: Passwords;
  signer: Signer;
  forwarding: Forwarding;
  addresses: Addresses;
  limits: Limits;
}

export function createEntrance({ gate, links, passwords, signer, forwarding, addresses, limits }: Options): Entrance {
  function letIn({ request, prefix }: Arrival, route: Route, pass: Pass, until: number, next = '/'): Notice {
    return seeOther(prefix + next, [gate.issue(route, request, pass, until)]);
  }

  /** Redirects to the bare domain for a login ticket, because only the bare domain receives the session cookie. */
  function toSignIn({ request, host, prefix }: Arrival, next: string): Notice {
    const held = readCookie(request, 'state');
    const state = held && /^[\w-]{43}$/.test(held) ? held : newSecret();
    const query = new URLSearchParams({ host, path: prefix + next, state: hashOf(state) });
    const bare = addresses.origin(addresses.domain, forwarding.isSecure(request));
    return seeOther(`${bare}/login?${query}`, [cookieLine('state', state, Date.now() + 86_400_000)]);
  }

  function enter(arrival: Arrival, signed: string | null): Notice {
    const { route, host, request } = arrival;
    const voucher = route && signer.read<Voucher>(voucherPurpose(route.id, host), signed ?? '');
    // Redirect even on failure. If the browser stayed on this URL, the site's own scripts could read the ticket from
    // it.
    if (!route || voucher?.state !== hashOf(readCookie(request, 'state') ?? ''))
      return seeOther(`${arrival.prefix}${OWN_PATH}failed`);
    return letIn(arrival, route, { via: 'session', id: voucher.session }, voucher.sessionEnd, voucher.next);
  }

  async function tryPassword(arrival: Arrival, route: Route, stored: string): Promise<Notice> {
    const form = await readForm(arrival.request);
    const next = localPath(form.get('next'));
    const guess = { password: form.get('password') ?? '', address: forwarding.addressOf(arrival.request) };
    const verdict = await passwords.check({ ...guess, targetId: route.id, stored });
    if (verdict !== true) return passwordPage({ ...arrival, path: next }, verdict);
    return letIn(arrival, route, { via: 'password', id: markOf(stored) }, Date.now() + limits.sessionTime * 1000, next);
  }

  async function followLink(arrival: Arrival, secret: string): Promise<Notice> {
    const { route, request, host, prefix } = arrival;
    gate.checkInTouch();
    const link = route && (await links.find(route.id, secret));
    if (!route || !link) return DEAD_LINK;
    const held = gate.passOf(route, request);
    // Do not spend a use of the link on a visitor who is signed in or has already used it.
    if (held && (held.via === 'session' || held.id === link.id) && (await gate.admit(route, request)))
      return seeOther(`${prefix}/`);
    const left = (link.maxUses ?? Number.POSITIVE_INFINITY) - link.uses;
    // A link with limited uses needs a button press, because chat apps and mail scanners fetch every link that they
    // see.
    if (request.method !== 'POST' && link.maxUses !== null) return left > 0 ? linkPage(host + prefix, left) : DEAD_LINK;
    if (!(await links.use(link.id))) return DEAD_LINK;
    return letIn(arrival, route, { via: 'link', id: link.id }, Date.parse(link.expiresAt));
  }

  async function answer(arrival: Arrival): Promise<Notice> {
    const { route, request, path } = arrival;
    if (isFromElsewhere(request, forwarding.isSecure(request))) return FROM_ELSEWHERE;
    const [, action = '', search] = /^([^?]*)(.*)$/s.exec(path.slice(OWN_PATH.length)) ?? [];
    const query = new URLSearchParams(search);
    if (action === 'sign-in') return toSignIn(arrival, localPath(query.get('next')));
    if (action === 'report')
      return seeOther(`${addresses.url()}/report?${new URLSearchParams({ url: arrival.host + arrival.prefix })}`);
    if (action === 'failed') return signInFailed({ ...arrival, path: '/' });
    if (action === 'enter') return enter(arrival, query.get('voucher'));
    if (action.startsWith('link/')) return followLink(arrival, action.slice('link/'.length));
    if (action !== 'password') return NOT_FOUND;
    return route?.password && request.method === 'POST'
      ? tryPassword(arrival, route, route.password)
      : seeOther(`${arrival.prefix}/`);
  }

  return {
    serve: async (arrival) => sendNotice(arrival.request, arrival.response, await answer(arrival)),
    turnAway(arrival) {
      const { route, request, response } = arrival;
      const wanted = { ...arrival, path: localPath(arrival.path) };
      if (route?.password) return sendNotice(request, response, passwordPage(wanted));
      sendNotice(
        request,
        response,
        isNavigation(request) ? toSignIn(arrival, wanted.path) : nothingHere(wanted, addresses),
      );
    },
  };
}
