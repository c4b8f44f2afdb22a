import type { CommandDependencies } from '../framework/dependencies.js';
import { logsCommand } from './logs-command.js';
import { processCommands } from './process-commands.js';
import { setCommand } from './set-command.js';
import { showCommand } from './show-command.js';
import { targetCommands } from './target-commands.js';

/** Lists the commands that sites, apps and machines have in common. */
export function listResourceCommands({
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
  domains,
  domainChecks,
  appLogs,
  keys,
  repositories,
  deployer,
  addresses,
}: CommandDependencies) {
  return [
    ...targetCommands({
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
    showCommand({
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
      domains,
      domainChecks,
      addresses,
    }),
    logsCommand({ apps, releases, appLogs, machines, fleet }),
    setCommand({
      keys,
      repositories,
      deployer,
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
    ...processCommands({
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
  ];
}
