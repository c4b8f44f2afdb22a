import { createHash } from 'node:crypto';
import ssh2 from 'ssh2';
import type { Vault } from '../db/vault.js';
import { generateKeyPair } from '../lib/ssh-keys.js';

export interface HostKey {
  privateKey: string;
  fingerprint: string;
}

export async function loadHostKey(vault: Vault): Promise<HostKey> {
  const privateKey = await vault.keep('ssh-host-key ed25519', async () => generateKeyPair().private);
  const parsed = ssh2.utils.parseKey(privateKey);
  if (parsed instanceof Error) throw parsed;
  const digest = createHash('sha256').update(parsed.getPublicSSH()).digest('base64');
  return { privateKey, fingerprint: `SHA256:${digest.replace(/=+$/, '')}` };
}
