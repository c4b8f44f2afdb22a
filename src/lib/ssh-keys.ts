import { createHash } from 'node:crypto';
import ssh2 from 'ssh2';

export interface KeyPair {
  private: string;
  public: string;
}

/** An Ed25519 pair in OpenSSH's formats. ssh2's generator drops leading zero bytes, which spoils about one in 256. */
export function generateKeyPair(): KeyPair {
  for (;;) {
    const pair = ssh2.utils.generateKeyPairSync('ed25519');
    if (!(ssh2.utils.parseKey(pair.private) instanceof Error)) return pair;
  }
}

/** As `ssh-keygen -l` prints it. `blob` is the public key in SSH's wire format. */
export function fingerprintOf(blob: Buffer): string {
  return `SHA256:${createHash('sha256').update(blob).digest('base64').replace(/=+$/, '')}`;
}
