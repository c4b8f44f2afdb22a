import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import type { CleanupStack } from '../../lib/async/cleanup-stack.js';
import { BerthError } from '../../lib/errors.js';
import { ifPresent, writeDurably } from '../../lib/fs/files.js';
import { newSecret } from '../../lib/secrets.js';
import type { ChangeFeed, LocalChangeFeed } from '../db/change-feed.js';
import type { Database } from '../db/database.js';
import type { Vault } from '../db/vault.js';
import { type ClusterMembership, openClusterMembership } from './membership.js';
import { openPeerListener, type PeerListener } from './peer-listener.js';
import { listServers, registerServer } from './server-registry.js';

/** This server's connection to the other servers that share its database. */
export interface Cluster {
  membership: ClusterMembership;
  peerListener: PeerListener;
  /** A change feed whose `propagate` also waits until every reachable server has applied the change. */
  changes: ChangeFeed;
}

interface Options {
  database: Database;
  changes: LocalChangeFeed;
  vault: Vault;
  log: Logger;
}

/**
 * Checks that this server uses the same storage folder and domain as the main server. A server with its own folder
 * would accept pushes that no other server could serve.
 */
async function checkSharedStorage({ storage, domain, peer }: Config, { vault, database }: Options): Promise<void> {
  const marker = `${await vault.getOrCreate('storage', async () => newSecret())} ${domain}\n`;
  const path = join(storage, 'shared');
  const hasLivePeers = (await listServers(database.db)).some(({ up, address }) => up && address !== peer?.address);
  if (peer?.role === 'main' && !hasLivePeers) return writeDurably(path, marker);
  if ((await ifPresent(readFile(path, 'utf8'))) === marker) return;
  throw new BerthError({
    code: 'bad_setting',
    message: `No main server of this database has used ${storage} with the domain ${domain}.`,
    fix: 'Start the main server first, and give both servers the same BERTH_STORAGE and BERTH_DOMAIN.',
  });
}

/** Joins the cluster. Returns undefined for a standalone server. */
export async function joinCluster(
  config: Config,
  options: Options,
  cleanup: CleanupStack,
): Promise<Cluster | undefined> {
  const { peer, databaseUrl } = config;
  const { database, changes, vault, log } = options;
  if (!peer) return void (databaseUrl && (await registerServer(database.db, undefined)));
  const key = Buffer.from(await vault.getOrCreate('peers', async () => newSecret()));
  // Listen on the peer address before registering it. If another running server has the same settings, this fails
  // before that server's registration is overwritten.
  let onUnreachable: ClusterMembership['markUnreachable'] | undefined;
  const peerListener = await openPeerListener({
    address: peer.address,
    key,
    log,
    onUnreachable: (peer) => onUnreachable?.(peer),
  });
  cleanup.add(peerListener.close);
  await checkSharedStorage(config, options);
  const membership = await openClusterMembership({
    ...options,
    address: peer.address,
    role: await registerServer(database.db, peer),
  });
  cleanup.add(membership.close);
  onUnreachable = membership.markUnreachable;
  return {
    membership,
    peerListener,
    changes: {
      ...changes,
      isCurrent: membership.isCurrent,
      propagate: async (topic, id) =>
        void (await Promise.all([changes.propagate(topic, id), membership.propagate(topic, id)])),
    },
  };
}
