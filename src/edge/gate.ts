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

/** Why a browser may see one route on one host. It is good only while what it refers to is. */
export interface Pass {
  via: 'session' | 'link' | 'password';
  /** The session's or link's id, or the mark of the password. */
  id: string;
}

export interface Admission {
  /** What an app is told about the visitor, as names and values in turn. */
  identity: string[];
  /** Set for someone with an account. */
  role?: Role;
  /** They came with a token that cannot change anything. */
  onlyReads?: boolean;
  until: number;
}

/** Decides who reaches what is not public. */
export interface Gate {
  /** Throws while this server is out of touch, as `admit` does. A name that does not exist must fail as a private one does. */
  checkInTouch(): void;
  admit(route: Route, request: IncomingMessage): Promise<Admission | undefined>;
  /** The pass that the request has, which may no longer be good. */
  passOf(route: Route, request: IncomingMessage): (Pass & { until: number }) | undefined;
  /** The Set-Cookie line that gives one. */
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

/** Changes whenever the password is set, even to the same words. */
export const markOf = (stored: string): string => hashOf(stored).slice(0, 22);

/** Routes can share a host, and a host-only cookie cannot have a path. */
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
