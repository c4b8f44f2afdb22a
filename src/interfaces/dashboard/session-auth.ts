import type { IncomingMessage } from 'node:http';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Sessions } from '../../core/accounts/sessions.js';
import type { Forwarding } from '../../edge/http/proxy-headers.js';
import { BerthError } from '../../lib/errors.js';
import type { Signer } from '../../lib/secrets.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { ApiRequester } from '../api/authentication.js';
import { readSession } from '../api/sign-in.js';
import { watchAccess } from '../api/watch-access.js';

export interface SessionAuthOptions {
  sessions: Sessions;
  accounts: Accounts;
  signer: Signer;
  forwarding: Forwarding;
  changes: ChangeFeed;
}

/**
 * Authenticates a browser by its session cookie, or resolves to undefined if it is not signed in. The browser has the
 * same access as the SSH key that approved its login, for as long as the session lasts.
 */
export async function authenticateBrowser(
  options: SessionAuthOptions,
  request: IncomingMessage,
): Promise<ApiRequester | undefined> {
  const { sessions, accounts, forwarding, changes } = options;
  const session = await readSession(options, request);
  const caller = session && (await accounts.findByKey(session.fingerprint, forwarding.addressOf(request)));
  if (!session || !caller) return undefined;
  const signedOut = new BerthError({
    code: 'revoked',
    message: 'This browser has been signed out.',
    fix: 'Sign in again.',
  });
  return {
    caller: { ...caller, session: session.id },
    holder: session.id,
    payer: caller.accountId,
    watch: () => watchAccess(changes, () => sessions.check(session.id), signedOut),
  };
}
