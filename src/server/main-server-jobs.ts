import { createBackgroundLoop } from '../lib/async/background-loop.js';
import type { ClusterMembership } from '../storage/peers/membership.js';
import type { Parts } from './domains.js';

/** What only the main server does: machines, apps, and removing what has expired or is unused. */
export interface MainDuties {
  /** Takes over what an earlier main server left. */
  inherit(): Promise<void>;
  /** Call it once the ports are known, since an app is told its URL. */
  begin(): Promise<void>;
  /** Takes them up if a standby is made the main server. It resolves if that fails, or if its role changes in any other way. */
  follow(roster: ClusterMembership | undefined): Promise<void>;
  close(): Promise<void>;
}

export function mainDuties(parts: Parts): MainDuties {
  const sweeper = createBackgroundLoop('remove what has expired', parts.log, async () => {
    await parts.deployer.recover();
    for (const each of [parts.anonymousSites, parts.resumableUploads, parts.operations, parts.siteServices.stats])
      await each.sweep();
    return undefined;
  });
  // After the database has been away, a deploy that it cut off is still on record as running.
  parts.changes.subscribe('app', (id) => (id === undefined ? sweeper.wake() : undefined));
  let takingOver: Promise<void> | undefined;

  async function inherit(): Promise<void> {
    await Promise.all([parts.deployer.recover(), parts.blobs.sweep(), parts.machineModule.start()]);
  }

  async function begin(): Promise<void> {
    await parts.runner.start();
    for (const background of [parts.leftovers, parts.garbageCollector, sweeper]) background.start();
  }

  return {
    inherit,
    begin,
    follow: (roster) =>
      new Promise((resolve) =>
        roster?.onRoleChange((role) => {
          parts.log.warn({ role }, role === 'main' ? 'taking over the machines' : 'another server has taken over');
          if (role !== 'main' || takingOver) return resolve();
          takingOver = inherit()
            .then(begin)
            .catch((error: unknown) => resolve(parts.log.error({ err: error }, 'could not take over')));
        }),
      ),
    async close() {
      await takingOver;
      await sweeper.close();
    },
  };
}
