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
}

/** For errors that an SSH agent offering the wrong key first would cause. */
export function whoYouAre({ handle, fingerprint }: Caller): string {
  return `You are ${handle}, with the key ${fingerprint}. For another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE`;
}
