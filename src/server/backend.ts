import { checkNoPendingDiskMove } from '../machines/index.js';
import type { MachineModule } from '../machines/machines.js';
import type { ServerContext } from './context.js';
import type { Core } from './core.js';
import { openCore } from './core.js';
import type { Deploy } from './deploy.js';
import { openDeploy } from './deploy.js';
import { openMachines } from './machines.js';
import type { Ops } from './ops.js';
import { createOps } from './ops.js';
import type { Services } from './services.js';
import { openServices } from './services.js';
import type { Storage } from './storage.js';
import { openStorage } from './storage.js';

/**
 * The parts of the server that do the work. The interfaces (SSH, the API and so on) and the edge, which serves
 * visitors, call into them.
 */
export interface Backend {
  storage: Storage;
  core: Core;
  services: Services;
  machineModule: MachineModule;
  deploy: Deploy;
  ops: Ops;
}

/** Opens the parts of the backend in dependency order, passing each the ones that it depends on. */
export async function openBackend(context: ServerContext): Promise<Backend> {
  const storage = await openStorage(context);
  await checkNoPendingDiskMove(context.config, storage.db);
  const core = await openCore(context, { storage });
  const services = await openServices(context, { storage, core });
  const machineModule = openMachines(context, { storage, services });
  const deploy = await openDeploy(context, { storage, core, services, machineModule });
  const ops = createOps(context, { storage, core, machineModule, deploy });
  return { storage, core, services, machineModule, deploy, ops };
}
