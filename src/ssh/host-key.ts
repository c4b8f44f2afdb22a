import { createHash } from 'node:crypto';
import ssh2 from 'ssh2';
import type { Vault } from '../db/vault.js';

export interface HostKey {
  privateKey: string;
  fingerprint: string;
}

/** ssh2's generator drops leading zero bytes, which spoils about one key in 256. */
function generate(): string {
  for (;;) {
    const pair = ssh2.utils.generateKeyPairSync('ed25519');
    if (!(ssh2.utils.parseKey(pair.private) instanceof Error)) return pair.private;
  }
}

export async function loadHostKey(vault: Vault): Promise<HostKey> {
  const privateKey = await vault.keep('ssh-host-key ed25519', async () => generate());
  const parsed = ssh2.utils.parseKey(privateKey);
  if (parsed instanceof Error) throw parsed;
  const digest = createHash('sha256').update(parsed.getPublicSSH()).digest('base64');
  return { privateKey, fingerprint: `SHA256:${digest.replace(/=+$/, '')}` };
}
