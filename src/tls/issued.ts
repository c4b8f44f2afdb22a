import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import { createKeyedQueue } from '../lib/queue.js';
import { contextOf } from './contexts.js';
import { keyName } from './renewer.js';

const CONTEXTS_KEPT = 2000;

/**
 * Returns the stored ACME certificate with that name, unless it has expired. All certificates are held in memory, so a
 * handshake needs no query.
 */
export type Issued = (name: string) => SecureContext | undefined;

interface Options {
  db: Db;
  changes: Changes;
  vault: Vault;
  directory: string;
}

export async function watchIssued({ db, changes, vault, directory }: Options): Promise<Issued> {
  const held = new Map<string, { chain: string; key: Buffer; expires: number }>();
  const contexts = new LRUCache<string, SecureContext>({ max: CONTEXTS_KEPT });
  const queue = createKeyedQueue();
  const all = db
    .selectFrom('certificates')
    .select(['name', 'chain', 'key', 'expires_at'])
    .where('directory', '=', directory);

  const catchUp = (only: string | undefined): Promise<void> =>
    queue.run('', async () => {
      const rows = await (only === undefined ? all : all.where('name', '=', only)).execute();
      if (only === undefined) held.clear();
      else held.delete(only);
      for (const { name, chain, key, expires_at: expires } of rows) {
        contexts.delete(name);
        if (chain && key && expires) held.set(name, { chain, key, expires: expires.getTime() });
      }
    });
  changes.subscribe('certificate', catchUp);
  await catchUp(undefined);

  return (name) => {
    const found = held.get(name);
    if (!found || found.expires <= Date.now()) return undefined;
    const context = contexts.get(name) ?? contextOf({ cert: found.chain, key: vault.unseal(keyName(name), found.key) });
    contexts.set(name, context);
    return context;
  };
}
