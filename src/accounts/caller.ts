import { BerthError } from '../lib/errors.js';
import type { Level, Role } from '../sharing/roles.js';
import type { PublicKey } from './public-key.js';

/** Someone who has proved that they hold a key. They may have no account yet. */
export interface Visitor {
  key: PublicKey;
  address: string;
  /** The SSH user name, which is the suggestion for a new account's handle. */
  user: string;
}

/** Whom a command runs for. It is read afresh for each command, so a lock or a removed key takes effect at once. */
export interface Caller {
  accountId: string;
  handle: string;
  admin: boolean;
  fingerprint: string;
  address: string;
  /** What the log has this command or push under. */
  requestId?: string;
  /** Set over HTTP. The fingerprint is then that of the key that made it. */
  token?: { id: string; scopes: string[]; expires: Date };
  /** Set in the dashboard, to the id of the browser's session. */
  session?: string;
  /** Set for someone with no account. */
  anonymous?: boolean;
  /** Set for a deploy key, a token for one app, and a claim token. */
  onlyApp?: { id: string; name: string };
  /** The one thing of someone else's that this command may act on. */
  grant?: { id: string; name: string; owner: string; ownerId: string; role: Role; needs: Level };
}

/** The account that owns the sites which are published with none. */
export const ANONYMOUS_ID = '00000000-0000-0000-0000-000000000000';

export function anonymousCaller(address: string): Caller {
  return { accountId: ANONYMOUS_ID, handle: '(anonymous)', admin: false, fingerprint: '', address, anonymous: true };
}

/** A role is given without asking, so whoever uses one is reminded whose thing it is. */
export function whoseItIs({ grant }: Caller): string[] {
  return grant ? [`${grant.name} belongs to ${grant.owner}, who has shared it with you.`] : [];
}

export function accountDeleted(): BerthError {
  const fix = 'It cannot be brought back. Its keys can sign up afresh once all that it had has been removed.';
  return new BerthError({ code: 'account_deleted', message: 'The account has just been deleted.', fix });
}

export function keyIsLimited(caller: Caller): BerthError {
  const { anonymous, token, onlyApp } = caller;
  const message = anonymous
    ? `Without an account you can only ${onlyApp ? `change, read and remove ${onlyApp.name}` : 'publish a new site'}.`
    : `This ${token ? 'token' : 'key'} can only deploy ${onlyApp?.name}.`;
  return new BerthError({ code: 'forbidden', message, fix: whoYouAre(caller) });
}

/** For errors that an SSH agent offering the wrong key first would cause. */
export function whoYouAre({ handle, fingerprint, token, anonymous, session }: Caller): string {
  if (session) return `You are signed in as ${handle}.`;
  if (anonymous) return 'For more, send the token of an account.';
  if (token) return `You are ${handle}, with the token ${token.id}.`;
  return `You are ${handle}, with the key ${fingerprint}. For another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE`;
}
