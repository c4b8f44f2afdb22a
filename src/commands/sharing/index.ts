import type { CommandDependencies } from '../framework/dependencies.js';
import { memberCommands } from './member-commands.js';
import { shareCommands } from './share-commands.js';

/** Lists the commands that control who can reach a site, app or machine. */
export function listSharingCommands({
  members,
  shareLinks,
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
  sitePasswords,
  domains,
  addresses,
}: CommandDependencies) {
  return [
    ...shareCommands({
      members,
      shareLinks,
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
      sitePasswords,
      addresses,
    }),
    ...memberCommands({
      members,
      shareLinks,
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
      addresses,
    }),
  ];
}
