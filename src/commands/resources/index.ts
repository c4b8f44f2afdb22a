import type { CommandDependencies } from '../framework/dependencies.js';
import { logsCommand } from './logs-command.js';
import { processCommands } from './process-commands.js';
import { setCommand } from './set-command.js';
import { showCommand } from './show-command.js';
import { targetCommands } from './target-commands.js';
import type { TargetLookup } from './target-lookup.js';

/** Lists the commands that sites, apps and machines have in common. */
export function listResourceCommands({
  targetLookup,
  apps,
  machines,
  appControls,
  permissions,
  machineHost,
  fleet,
  releases,
  runner,
  workloads,
  certificates,
  addresses,
  domains,
  domainChecks,
  appLogs,
  keys,
  repositories,
  deployer,
}: CommandDependencies & { targetLookup: TargetLookup }) {
  return [
    ...targetCommands({
      targetLookup,
      apps,
      machines,
      appControls,
      permissions,
      machineHost,
      fleet,
      releases,
      runner,
      workloads,
      certificates,
      addresses,
    }),
    showCommand({ targetLookup, permissions, certificates, domains, domainChecks, addresses }),
    logsCommand({ targetLookup, releases, appLogs, fleet }),
    setCommand({ targetLookup, apps, releases, machines, keys, repositories, deployer, runner, addresses }),
    ...processCommands({ targetLookup, apps, machines, fleet, appControls, runner }),
  ];
}
