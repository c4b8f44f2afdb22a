import { BerthError } from '../../lib/errors.js';
import type { PublicKey } from './public-key.js';
import type { AccessLevel, Role } from './roles.js';

/** Someone who has proved that they hold a key. They may have no account yet. */
export interface Visitor {
  key: PublicKey;
  address: string;
  /** The SSH user name, which is used as the suggested handle for a new account. */
  user: string;
}

/**
 * The identity that a command runs as. It is loaded again for each command, so locking an account or removing a key
 * takes effect immediately.
 */
export interface Caller {
  accountId: string;
  handle: string;
  admin: boolean;
  fingerprint: string;
  address: string;
  /** The id of this command or push in the server's log. */
  requestId?: string;
  /** Set when the caller authenticated with a token over HTTP. `fingerprint` is then the key that created the token. */
  token?: { id: string; scopes: string[]; expires: Date };
  /** The id of the browser's session. Set only for commands run from the dashboard. */
  session?: string;
  /** Set for someone with no account. */
  anonymous?: boolean;
  /**
   * The only app that the caller may act on. Set for a deploy key, an app-scoped token, and the claim token that
   * controls an anonymously published site.
   */
  onlyApp?: { id: string; name: string };
  /** Permission to act on one resource that another account owns, for this command only. */
  grant?: { id: string; name: string; owner: string; ownerId: string; role: Role; needs: AccessLevel };
}

/** The id of the account that owns anonymously published sites. */
export const ANONYMOUS_ACCOUNT_ID = '00000000-0000-0000-0000-000000000000';

export function anonymousCaller(address: string): Caller {
  return {
    accountId: ANONYMOUS_ACCOUNT_ID,
    handle: '(anonymous)',
    admin: false,
    fingerprint: '',
    address,
    anonymous: true,
  };
}

/**
 * Returns a line that names the owner if the caller is acting on a shared resource, and no lines otherwise. Anyone can
 * share with an account without asking it, so the caller may not know who the owner is.
 */
export function sharedOwnerNotice({ grant }: Caller): string[] {
  return grant ? [`${grant.name} belongs to ${grant.owner}, who has shared it with you.`] : [];
}

export function accountDeletedError(): BerthError {
  const fix = 'It cannot be restored. Its keys can sign up again once all of its data has been removed.';
  return new BerthError({ code: 'account_deleted', message: 'The account has just been deleted.', fix });
}

/** The error for an anonymous or app-scoped caller who attempts something outside that scope. */
export function restrictedCallerError(caller: Caller): BerthError {
  const { anonymous, token, onlyApp } = caller;
  const message = anonymous
    ? `Without an account you can only ${onlyApp ? `change, read and remove ${onlyApp.name}` : 'publish a new site'}.`
    : `This ${token ? 'token' : 'key'} can only deploy ${onlyApp?.name}.`;
  return new BerthError({ code: 'forbidden', message, fix: identityHint(caller) });
}

/**
 * Tells the caller which identity they are using. Errors include this because an SSH agent may have offered the wrong
 * key first.
 */
export function identityHint({ handle, fingerprint, token, anonymous, session }: Caller): string {
  if (session) return `You are signed in as ${handle}.`;
  if (anonymous) return 'For more, send the token of an account.';
  if (token) return `You are ${handle}, with the token ${token.id}.`;
  return `You are ${handle}, with the key ${fingerprint}. For another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE`;
}
