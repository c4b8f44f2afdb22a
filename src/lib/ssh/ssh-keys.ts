import { createHash } from 'node:crypto';
import ssh2 from 'ssh2';

export interface KeyPair {
  private: string;
  public: string;
}

/**
 * Generates an Ed25519 key pair in OpenSSH's formats. It retries, because ssh2's generator drops leading zero bytes,
 * which corrupts about one key in 256.
 */
export function generateKeyPair(): KeyPair {
  for (;;) {
    const pair = ssh2.utils.generateKeyPairSync('ed25519');
    if (!(ssh2.utils.parseKey(pair.private) instanceof Error)) return pair;
  }
}

/** Returns a key's fingerprint as `ssh-keygen -l` prints it. `blob` is the public key in SSH's wire format. */
export function fingerprintOf(blob: Buffer): string {
  return `SHA256:${createHash('sha256').update(blob).digest('base64').replace(/=+$/, '')}`;
}
