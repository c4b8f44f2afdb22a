import ssh2 from 'ssh2';
import { fingerprintOf, generateKeyPair } from '../../lib/ssh/ssh-keys.js';
import type { Vault } from '../../storage/db/vault.js';

export interface HostKey {
  privateKey: string;
  fingerprint: string;
}

/** Loads the SSH host key from the vault, and generates it on first use. */
export async function loadHostKey(vault: Vault): Promise<HostKey> {
  const privateKey = await vault.getOrCreate('ssh-host-key ed25519', async () => generateKeyPair().private);
  const parsed = ssh2.utils.parseKey(privateKey);
  if (parsed instanceof Error) throw parsed;
  return { privateKey, fingerprint: fingerprintOf(parsed.getPublicSSH()) };
}
