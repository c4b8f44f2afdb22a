import type { Backend } from './backend.js';
import type { ServerContext } from './context.js';
import type { HttpInterfaces } from './http.js';
import { createPeriodicJobs } from './periodic-jobs.js';

/** The work that only the main server does: running machines and apps, and removing what has expired or is unused. */
export interface MainServerWork {
  /** Adopts the machines that an earlier main server left running, and cleans up after its interrupted deploys. */
  recover(): Promise<void>;
  /** Starts the apps and the periodic jobs. Call this once the ports are known, because an app is told its URL. */
  start(): Promise<void>;
  /**
   * Watches this server's role, and takes over the main server's work if it is promoted from standby. The promise
   * resolves only when the server must restart: if the takeover fails, or if the role changes in any other way.
   */
  followRoleChanges(): Promise<void>;
  close(): Promise<void>;
}

interface Dependencies {
  backend: Backend;
  operations: HttpInterfaces['operations'];
}

export function createMainServerWork({ log }: ServerContext, { backend, operations }: Dependencies): MainServerWork {
  const { storage, services, machineModule, deploy, ops } = backend;
  const sweeps = createPeriodicJobs(
    [
      { action: 'record interrupted deploys', run: () => deploy.deployer.recover() },
      { action: 'remove expired anonymous sites', run: () => deploy.anonymousSites.sweep() },
      { action: 'remove expired uploads', run: () => deploy.resumableUploads.sweep() },
      { action: 'remove expired API operations', run: () => operations.sweep() },
      { action: 'remove old visit statistics', run: () => services.siteServices.stats.sweep() },
    ],
    log,
  );
  const accountJobs = createPeriodicJobs(
    [
      { action: 'finish deleting accounts', run: (signal) => ops.accountDeletion.sweep(signal) },
      { action: 'remove what interrupted exports left', run: () => ops.accountExporter.sweep() },
    ],
    log,
  );
  // After reconnecting to the database, the change feed calls its subscribers with no id. Run the sweeps then, because
  // a deploy that the outage cut off is still recorded as running.
  storage.changes.subscribe('app', (id) => (id === undefined ? sweeps.wake() : undefined));
  let takingOver: Promise<void> | undefined;

  async function recover(): Promise<void> {
    await Promise.all([deploy.deployer.recover(), storage.blobs.sweep(), machineModule.start()]);
  }

  async function start(): Promise<void> {
    await deploy.runner.start();
    for (const background of [accountJobs, deploy.garbageCollector, sweeps]) background.start();
  }

  return {
    recover,
    start,
    followRoleChanges: () =>
      new Promise((resolve) =>
        storage.cluster?.membership.onRoleChange((role) => {
          log.warn({ role }, role === 'main' ? 'taking over the machines' : 'another server has taken over');
          if (role !== 'main' || takingOver) return resolve();
          takingOver = recover()
            .then(start)
            .catch((error: unknown) => resolve(log.error({ err: error }, 'could not take over')));
        }),
      ),
    async close() {
      await takingOver;
      await Promise.all([sweeps.close(), accountJobs.close()]);
    },
  };
}
