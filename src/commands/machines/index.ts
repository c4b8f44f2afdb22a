import type { CommandDependencies } from '../framework/dependencies.js';
import { imageCommands } from './image-commands.js';
import { machineCommands } from './machine-commands.js';
import { newMachineCommands } from './new-machine-commands.js';
import { snapshotCommands } from './snapshot-commands.js';

/** Lists the commands for machines, snapshots and images. */
export function listMachineCommands({
  apps,
  machines,
  appControls,
  machineHost,
  fleet,
  workloads,
  environments,
  blobs,
  llm,
  addresses,
  permissions,
}: CommandDependencies) {
  return [
    ...newMachineCommands({
      apps,
      machines,
      appControls,
      machineHost,
      fleet,
      workloads,
      environments,
      blobs,
      llm,
      addresses,
    }),
    ...machineCommands({ machineHost, fleet, machines, permissions, addresses }),
    ...snapshotCommands({ machines }),
    ...imageCommands({ machines, addresses }),
  ];
}
