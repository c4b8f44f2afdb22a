import type { Logger } from 'pino';
import type { AuthContext, Connection, PublicKeyAuthContext } from 'ssh2';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Visitor } from '../../core/accounts/caller.js';
import { type PublicKey, parsePublicKey } from '../../core/accounts/public-key.js';
import type { Meters } from '../../core/quotas/meters.js';
import { errorMessage } from '../../lib/errors.js';
import { advertiseSignatures, sendBanner } from './ssh2-internals.js';

const MAX_USER_LENGTH = 100;

const SIGNATURE_ALGORITHMS = [
  'ssh-ed25519',
  'ecdsa-sha2-nistp256',
  'ecdsa-sha2-nistp384',
  'ecdsa-sha2-nistp521',
  'rsa-sha2-512',
  'rsa-sha2-256',
];

interface Options {
  connection: Connection;
  address: string;
  accounts: Accounts;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
  /**
   * Receives the client's verified key, address and user name. It is called at most once, before the client is told
   * that it has signed in.
   */
  onVisitor(visitor: Visitor): void;
  /** Called if authentication fails because of an error on the server. */
  onServerError(): void;
}

function parseOfferedKey({ key, hashAlgo }: PublicKeyAuthContext): PublicKey {
  const parsed = parsePublicKey(`${key.algo} ${key.data.toString('base64')}`);
  if (parsed.type === 'ssh-rsa' && !hashAlgo) throw new Error('RSA signatures with SHA-1 are too weak to accept.');
  return parsed;
}

/**
 * Handles a connection's sign-in attempts, and accepts the first that proves that the client holds an acceptable
 * private key. A rejected key does not end the connection, so the client can try its next one.
 */
export function authenticate(options: Options): void {
  const { connection, address, accounts, addresses, limits, meters, log, onVisitor } = options;
  const bannersSent = new Set<string>();
  let attempts = 0;

  /** Shows the client why its attempt was rejected, once for each `topic`. Always returns false. */
  function rejectWithBanner(topic: string, ...lines: string[]): false {
    if (!bannersSent.has(topic)) sendBanner(connection, `${lines.join('\r\n')}\r\n`);
    bannersSent.add(topic);
    return false;
  }

  async function isAcceptable(context: AuthContext): Promise<boolean> {
    if (context.method !== 'publickey' || context.username.length > MAX_USER_LENGTH) return false;
    let key: PublicKey;
    try {
      key = parseOfferedKey(context);
    } catch (error) {
      return rejectWithBanner('unusable', `Skipping a key. ${errorMessage(error)}`);
    }
    if (context.username !== 'join' && !(await accounts.canSignIn(key.fingerprint))) {
      return rejectWithBanner(
        'unknown',
        `Skipping the key ${key.fingerprint}: it has no account here. To choose a key: -o IdentitiesOnly=yes -i KEY_FILE`,
        `If you were invited: ${addresses.ssh('join')}CODE`,
      );
    }
    const { signature, blob, hashAlgo } = context;
    if (!signature || !blob) {
      // Without a signature, the client is only asking whether this key would be accepted (RFC 4252, section 7). The
      // reply must name the algorithm that the client asked about.
      if (key.type === 'ssh-rsa') context.key.algo = hashAlgo === 'sha512' ? 'rsa-sha2-512' : 'rsa-sha2-256';
      return true;
    }
    if (!key.verify(blob, signature, hashAlgo)) return false;
    onVisitor({ key, address, user: context.username });
    return true;
  }

  function disconnectAfterTooManyAttempts(): void {
    if (!bannersSent.has('attempts')) meters.refusals.sshAttempts++;
    rejectWithBanner('attempts', 'Too many keys were offered. To choose one: -o IdentitiesOnly=yes -i KEY_FILE');
    connection.end();
  }

  async function handleAttempt(context: AuthContext): Promise<void> {
    if (++attempts > limits.sshAttempts) disconnectAfterTooManyAttempts();
    else if (await isAcceptable(context)) context.accept();
    else context.reject(['publickey']);
  }

  advertiseSignatures(connection, SIGNATURE_ALGORITHMS);
  connection.on('authentication', (context) => {
    handleAttempt(context).catch((error: unknown) => {
      log.warn({ address, reason: errorMessage(error) }, 'could not finish an SSH sign-in');
      options.onServerError();
      connection.end();
    });
  });
}
