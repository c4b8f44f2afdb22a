import type { IncomingMessage } from 'node:http';
import type { Sessions } from '../accounts/sessions.js';
import { bearerToken, type Tokens } from '../accounts/tokens.js';
import { type Changes, outOfTouch } from '../db/changes.js';
import { hashOf, type Signer } from '../lib/secrets.js';
import type { Links } from '../sharing/links.js';
import type { Permissions } from '../sharing/permissions.js';
import type { Role } from '../sharing/roles.js';
import { isFromElsewhere } from './browser-requests.js';
import { cookieLine, readCookie } from './cookies.js';
import type { Forwarding } from './forwarded.js';
import { hostOf } from './hosts.js';
import type { Route } from './routes.js';

/**
 * The contents of an access cookie, which lets a browser see one route on one host. It is valid only as long as the
 * session, link or password that it refers to.
 */
export interface Pass {
  via: 'session' | 'link' | 'password';
  /** The id of the session or link, or the password's version tag. */
  id: string;
}

/** The result of a successful access check. */
export interface Admission {
  /** Headers that tell an app who the visitor is, as alternating names and values. */
  identity: string[];
  /** The visitor's role. Set only for a visitor with an account. */
  role?: Role;
  /** True if the visitor used a token without the `deploy` scope. */
  onlyReads?: boolean;
  until: number;
}

/** Decides who may reach a site, app or machine that is not public. */
export interface Gate {
  /**
   * Throws if this server's caches may be stale, as `authorize` does. Call it for a name that does not exist, so that
   * it fails the same way as a private one.
   */
  checkInTouch(): void;
  /** Checks the request's token or access cookie. Resolves to undefined if access is denied. */
  admit(route: Route, request: IncomingMessage): Promise<Admission | undefined>;
  /** Reads the request's access cookie. What it refers to may since have been revoked. */
  passOf(route: Route, request: IncomingMessage): (Pass & { until: number }) | undefined;
  /** Returns the Set-Cookie value for a new access cookie. */
  issue(route: Route, request: IncomingMessage, pass: Pass, until: number): string;
}

interface Options {
  changes: Changes;
  tokens: Tokens;
  sessions: Sessions;
  links: Links;
  permissions: Permissions;
  signer: Signer;
  forwarding: Forwarding;
}

/** Returns a tag for a stored password. The tag changes whenever the password is set, even to the same text. */
export const markOf = (stored: string): string => hashOf(stored).slice(0, 22);

/**
 * Each route has its own cookie name, because routes can share a host and a `__Host-` cookie must have the path `/`.
 */
const cookieName = ({ id }: Route): string => `pass-${id.slice(0, 8)}`;
const purpose = ({ id }: Route, request: IncomingMessage): string => `pass ${id} ${hostOf(request)}`;

export function createGate({ changes, tokens, sessions, links, permissions, signer, forwarding }: Options): Gate {
  const passOf: Gate['passOf'] = (route, request) =>
    signer.read<Pass>(purpose(route, request), readCookie(request, cookieName(route)));

  async function asAccount(
    route: Route,
    via: 'session' | 'token',
    who: { accountId: string; handle: string; expires: Date } | undefined,
  ): Promise<Admission | undefined> {
    const role = who && (await permissions.roleOf(who.accountId, route.id));
    if (!who || !role) return undefined;
    const user = ['x-berth-user', who.handle, 'x-berth-user-id', who.accountId, 'x-berth-role', role];
    return { identity: ['x-berth-access', via, ...user], role, until: who.expires.getTime() };
  }

  function checkInTouch(): void {
    if (!changes.isCurrent()) throw outOfTouch();
  }

  return {
    checkInTouch,
    passOf,
    issue: (route, request, pass, until) =>
      cookieLine(cookieName(route), signer.sign(purpose(route, request), pass, until), until),
    async admit(route, request) {
      checkInTouch();
      const token = bearerToken(request.headers.authorization);
      if (token) {
        const bearer = await tokens.check(token);
        const scope = route.kind === 'machine' ? 'machines' : 'read';
        const reaches = !bearer?.onlyApp || [route.id, route.parentId].includes(bearer.onlyApp.id);
        const admission = await asAccount(
          route,
          'token',
          reaches && bearer?.scopes.includes(scope) ? bearer : undefined,
        );
        return admission && { ...admission, onlyReads: !bearer?.scopes.includes('deploy') };
      }
      const pass = passOf(route, request);
      if (!pass || isFromElsewhere(request, forwarding.isSecure(request))) return undefined;
      if (pass.via === 'session') return asAccount(route, 'session', await sessions.check(pass.id));
      const good =
        pass.via === 'link' ? await links.stands(pass.id) : route.password && markOf(route.password) === pass.id;
      return good ? { identity: ['x-berth-access', pass.via], until: pass.until } : undefined;
    },
  };
}
