import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { certificateKeyLabel } from './renewer.js';
import { secureContextFrom } from './secure-context.js';

const MAX_CACHED_CONTEXTS = 2000;

/**
 * Returns the stored ACME certificate with that name, unless it has expired. All certificates are held in memory, so a
 * handshake needs no query.
 */
export type IssuedCertificateLookup = (name: string) => SecureContext | undefined;

interface Options {
  db: Db;
  changes: ChangeFeed;
  vault: Vault;
  directory: string;
}

export async function watchIssuedCertificates({
  db,
  changes,
  vault,
  directory,
}: Options): Promise<IssuedCertificateLookup> {
  const byName = new Map<string, { chain: string; key: Buffer; expires: number }>();
  const contexts = new LRUCache<string, SecureContext>({ max: MAX_CACHED_CONTEXTS });
  const queue = createKeyedQueue();
  const all = db
    .selectFrom('certificates')
    .select(['name', 'chain', 'key', 'expires_at'])
    .where('directory', '=', directory);

  const reload = (onlyName: string | undefined): Promise<void> =>
    queue.run('', async () => {
      const rows = await (onlyName === undefined ? all : all.where('name', '=', onlyName)).execute();
      if (onlyName === undefined) byName.clear();
      else byName.delete(onlyName);
      for (const { name, chain, key, expires_at: expires } of rows) {
        contexts.delete(name);
        if (chain && key && expires) byName.set(name, { chain, key, expires: expires.getTime() });
      }
    });
  changes.subscribe('certificate', reload);
  await reload(undefined);

  return (name) => {
    const found = byName.get(name);
    if (!found || found.expires <= Date.now()) return undefined;
    const context =
      contexts.get(name) ??
      secureContextFrom({ cert: found.chain, key: vault.unseal(certificateKeyLabel(name), found.key) });
    contexts.set(name, context);
    return context;
  };
}
