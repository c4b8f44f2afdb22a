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
  /** Set for a deploy key. */
  onlyApp?: { id: string; name: string };
  /** The one thing of someone else's that this command may act on. */
  grant?: { id: string; name: string; ownerId: string; role: Role; needs: Level };
}

export function keyIsLimited(caller: Caller): BerthError {
  const message = `This key can only deploy ${caller.onlyApp?.name}.`;
  return new BerthError({ code: 'forbidden', message, fix: whoYouAre(caller) });
}

/** For errors that an SSH agent offering the wrong key first would cause. */
export function whoYouAre({ handle, fingerprint }: Caller): string {
  return `You are ${handle}, with the key ${fingerprint}. For another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE`;
}
