import type { MachineModule } from '../machines/machines.js';
import { createAccountDeletion } from '../ops/account-data/account-deletion.js';
import { createAccountExporter } from '../ops/account-data/account-export.js';
import type { ServerContext } from './context.js';
import type { Core } from './core.js';
import type { Deploy } from './deploy.js';
import type { Storage } from './storage.js';

/** Exporting and deleting accounts. */
export type Ops = ReturnType<typeof createOps>;

interface Dependencies {
  storage: Storage;
  core: Core;
  machineModule: MachineModule;
  deploy: Deploy;
}

export function createOps(context: ServerContext, { storage, core, machineModule, deploy }: Dependencies) {
  const { limits, diskPaths, log } = context;
  const { db, changes, locks, git, repositories } = storage;
  const { adminKeys, appVariables } = core;
  const { machines, workloads, machineHost, environments } = machineModule;
  const { appControls, resumableUploads } = deploy;
  return {
    accountExporter: createAccountExporter({
      db,
      locks,
      git,
      repositories,
      workloads,
      machineHost,
      diskPaths,
      appVariables,
      environments,
      limits,
    }),
    accountDeletion: createAccountDeletion({
      db,
      changes,
      locks,
      adminKeys,
      appControls,
      machines,
      machineHost,
      resumableUploads,
      log,
    }),
  };
}
