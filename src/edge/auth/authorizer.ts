import type { IncomingMessage } from 'node:http';
import type { Permissions } from '../../core/access/permissions.js';
import type { ShareLinks } from '../../core/access/share-links.js';
import type { Role } from '../../core/accounts/roles.js';
import type { Sessions } from '../../core/accounts/sessions.js';
import { bearerToken, type Tokens } from '../../core/accounts/tokens.js';
import { type Signer, sha256Hex } from '../../lib/secrets.js';
import { type ChangeFeed, databaseOutOfSyncError } from '../../storage/db/change-feed.js';
import { isCrossOriginRequest } from '../http/browser-requests.js';
import { readCookie, setCookieHeader } from '../http/cookies.js';
import { hostOf } from '../http/host-header.js';
import type { Forwarding } from '../http/proxy-headers.js';
import type { Route } from '../routing/route-table.js';

/**
 * The contents of an access cookie, which lets a browser see one site, app or machine on one host. The cookie is valid
 * only as long as the session, share link or password that it was issued for.
 */
export interface AccessCookie {
  via: 'session' | 'link' | 'password';
  /** The id of the session or share link. For a password, the result of `passwordVersionTag`. */
  id: string;
}

/** The result of a successful access check. */
export interface Authorization {
  /** Headers that tell an app who the visitor is, as alternating names and values. */
  identityHeaders: string[];
  /** The visitor's role. Set only for a visitor with an account. */
  role?: Role;
  /** True if the visitor used a token without the `deploy` scope. */
  isReadOnly?: boolean;
  /** When the access expires, in milliseconds since the epoch. */
  until: number;
}

/** Decides who may reach a site, app or machine that is not public. */
export interface Authorizer {
  /**
   * Throws if this server's caches may be stale, as `authorize` does. Call it when a requested site does not exist, so
   * that the request fails in the same way as one for a private site.
   */
  assertCurrent(): void;
  /** Checks the request's token or access cookie. Resolves to undefined if access is denied. */
  authorize(route: Route, request: IncomingMessage): Promise<Authorization | undefined>;
  /**
   * Reads the request's access cookie. This does not check whether its session, share link or password is still valid.
   */
  readAccessCookie(route: Route, request: IncomingMessage): (AccessCookie & { until: number }) | undefined;
  /** Returns the Set-Cookie value for a new access cookie. */
  issueAccessCookie(route: Route, request: IncomingMessage, cookie: AccessCookie, until: number): string;
}

interface Options {
  changes: ChangeFeed;
  tokens: Tokens;
  sessions: Sessions;
  shareLinks: ShareLinks;
  permissions: Permissions;
  signer: Signer;
  forwarding: Forwarding;
}

/** Returns a tag for a stored password. The tag changes whenever the password is set, even to the same text. */
export const passwordVersionTag = (stored: string): string => sha256Hex(stored).slice(0, 22);

/**
 * Each route has its own cookie name, because routes can share a host and a `__Host-` cookie must have the path `/`.
 */
const cookieName = ({ id }: Route): string => `pass-${id.slice(0, 8)}`;
const signingPurpose = ({ id }: Route, request: IncomingMessage): string => `pass ${id} ${hostOf(request)}`;

export function createAuthorizer({
  changes,
  tokens,
  sessions,
  shareLinks,
  permissions,
  signer,
  forwarding,
}: Options): Authorizer {
  const readAccessCookie: Authorizer['readAccessCookie'] = (route, request) =>
    signer.read<AccessCookie>(signingPurpose(route, request), readCookie(request, cookieName(route)));

  async function authorizeAccount(
    route: Route,
    via: 'session' | 'token',
    account: { accountId: string; handle: string; expires: Date } | undefined,
  ): Promise<Authorization | undefined> {
    const role = account && (await permissions.roleOf(account.accountId, route.id));
    if (!account || !role) return undefined;
    const user = ['x-berth-user', account.handle, 'x-berth-user-id', account.accountId, 'x-berth-role', role];
    return { identityHeaders: ['x-berth-access', via, ...user], role, until: account.expires.getTime() };
  }

  function assertCurrent(): void {
    if (!changes.isCurrent()) throw databaseOutOfSyncError();
  }

  return {
    assertCurrent,
    readAccessCookie,
    issueAccessCookie: (route, request, cookie, until) =>
      setCookieHeader(cookieName(route), signer.sign(signingPurpose(route, request), cookie, until), until),
    async authorize(route, request) {
      assertCurrent();
      const token = bearerToken(request.headers.authorization);
      if (token) {
        const bearer = await tokens.check(token);
        const scope = route.kind === 'machine' ? 'machines' : 'read';
        const coversRoute = !bearer?.onlyApp || [route.id, route.parentId].includes(bearer.onlyApp.id);
        const authorization = await authorizeAccount(
          route,
          'token',
          coversRoute && bearer?.scopes.includes(scope) ? bearer : undefined,
        );
        return authorization && { ...authorization, isReadOnly: !bearer?.scopes.includes('deploy') };
      }
      const cookie = readAccessCookie(route, request);
      if (!cookie || isCrossOriginRequest(request, forwarding.isSecure(request))) return undefined;
      if (cookie.via === 'session') return authorizeAccount(route, 'session', await sessions.check(cookie.id));
      const isValid =
        cookie.via === 'link'
          ? await shareLinks.isValid(cookie.id)
          : route.password && passwordVersionTag(route.password) === cookie.id;
      return isValid ? { identityHeaders: ['x-berth-access', cookie.via], until: cookie.until } : undefined;
    },
  };
}
