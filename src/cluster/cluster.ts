import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Changes, LocalChanges } from '../db/changes.js';
import type { Database } from '../db/database.js';
import type { Vault } from '../db/vault.js';
import type { Closers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { BerthError } from '../lib/errors.js';
import { ifPresent, writeDurably } from '../lib/files.js';
import { newSecret } from '../lib/secrets.js';
import { enrol, listMembers } from './members.js';
import { openPeerDoor, type PeerDoor } from './peer-door.js';
import { openRoster, type Roster } from './roster.js';

/** This server's connection to the other servers that share its database. */
export interface Cluster {
  roster: Roster;
  door: PeerDoor;
  /**
   * Wraps this server's change feed, so that a change counts as applied only when every reachable server has confirmed
   * it.
   */
  changes: Changes;
}

interface Options {
  database: Database;
  changes: LocalChanges;
  vault: Vault;
  log: Logger;
}

/**
 * Checks that this server uses the same storage folder and domain as the main server. A server with its own folder
 * would accept pushes that no other server could serve.
 */
async function checkStorage({ storage, domain, place }: Config, { vault, database }: Options): Promise<void> {
  const mark = `${await vault.keep('storage', async () => newSecret())} ${domain}\n`;
  const path = join(storage, 'shared');
  const hasCompany = (await listMembers(database.db)).some(({ up, address }) => up && address !== place?.address);
  if (place?.role === 'main' && !hasCompany) return writeDurably(path, mark);
  if ((await ifPresent(readFile(path, 'utf8'))) === mark) return;
  throw new BerthError({
    code: 'bad_setting',
    message: `No main server of this database has used ${storage} with the domain ${domain}.`,
    fix: 'Start the main server first, and give both servers the same BERTH_STORAGE and BERTH_DOMAIN.',
  });
}

/** Joins the cluster. Returns undefined for a standalone server. */
export async function joinCluster(config: Config, options: Options, closers: Closers): Promise<Cluster | undefined> {
  const { place, databaseUrl } = config;
  const { database, changes, vault, log } = options;
  if (!place) return void (databaseUrl && (await enrol(database.db, undefined)));
  const key = Buffer.from(await vault.keep('peers', async () => newSecret()));
  // Bind the peer address first. Success proves that this is not a second server running with a copy of another's
  // settings.
  let onUnreachable: Roster['noteUnreachable'] | undefined;
  const door = await openPeerDoor({ address: place.address, key, log, onUnreachable: (peer) => onUnreachable?.(peer) });
  closers.add(door.close);
  await checkStorage(config, options);
  const roster = await openRoster({ ...options, address: place.address, role: await enrol(database.db, place) });
  closers.add(roster.close);
  onUnreachable = roster.noteUnreachable;
  return {
    roster,
    door,
    changes: {
      ...changes,
      isCurrent: roster.isCurrent,
      settle: async (topic, id) => void (await Promise.all([changes.settle(topic, id), roster.settle(topic, id)])),
    },
  };
}
