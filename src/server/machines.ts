import { createLlmTunnel } from '../interfaces/api/llm-handlers.js';
import type { MachineModule } from '../machines/machines.js';
import { createMachineModule } from '../machines/machines.js';
import type { ServerContext } from './context.js';
import type { Services } from './services.js';
import type { Storage } from './storage.js';

/** Creates the machine module, gives each guest its tunnel to the LLM proxy, and reports failures as webhook events. */
export function openMachines(
  context: ServerContext,
  { storage, services }: { storage: Storage; services: Services },
): MachineModule {
  const { config, limits, addresses, log, cleanup } = context;
  const { db, changes, cluster, vault } = storage;
  const holdsMainLease = cluster && (() => cluster.membership.isCurrent() && cluster.membership.role() === 'main');
  const machineModule = createMachineModule(config, { db, changes, holdsMainLease, vault, addresses, limits, log });
  cleanup.add(machineModule.close);
  machineModule.fleet.onStart(createLlmTunnel(services.llm));
  machineModule.fleet.onFailure(services.webhooks.events.machineFailed);
  return machineModule;
}
