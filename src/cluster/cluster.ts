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

/** This server's part among several. */
export interface Cluster {
  roster: Roster;
  door: PeerDoor;
  /** The same as this server's own, but a change is settled only when every server that is in touch has it. */
  changes: Changes;
}

interface Options {
  database: Database;
  changes: LocalChanges;
  vault: Vault;
  log: Logger;
}

/** A server with a folder of its own would take pushes that no other could serve. */
async function checkStorage({ storage, domain, place }: Config, { vault, database }: Options): Promise<void> {
  const mark = `${await vault.keep('storage', async () => newSecret())} ${domain}\n`;
  const path = join(storage, 'shared');
  const hasCompany = (await listMembers(database.db)).some(({ up, address }) => up && address !== place?.address);
  if (place?.role === 'main' && !hasCompany) return writeDurably(path, mark);
  if ((await ifPresent(readFile(path, 'utf8'))) === mark) return;
  throw new BerthError({
    code: 'bad_setting',
    message: `No main server of this database has used ${storage} with the domain ${domain}.`,
    fix: 'Start the main server first, and give both the same BERTH_STORAGE and BERTH_DOMAIN.',
  });
}

/** Undefined for a server that is on its own. */
export async function joinCluster(config: Config, options: Options, closers: Closers): Promise<Cluster | undefined> {
  const { place, databaseUrl } = config;
  const { database, changes, vault, log } = options;
  if (!place) return void (databaseUrl && (await enrol(database.db, undefined)));
  const key = Buffer.from(await vault.keep('peers', async () => newSecret()));
  // The address comes first: it shows that this is not a second server with a copy of another's settings.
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
