import type { CommandDependencies } from '../framework/dependencies.js';
import { createCommand } from './create-command.js';
import { deployCommand } from './deploy-command.js';
import { envCommands } from './env-commands.js';
import { releaseCommands } from './release-commands.js';
import { scaleCommand } from './scale-command.js';

/** Lists the commands that create, deploy and configure sites and apps. */
export function listAppCommands({
  releases,
  runner,
  workloads,
  machineHost,
  certificates,
  apps,
  uploader,
  previews,
  repositories,
  deployer,
  activeDeploys,
  blobs,
  appControls,
  appVariables,
  addresses,
  limits,
}: CommandDependencies) {
  return [
    createCommand({ releases, runner, workloads, machineHost, certificates, apps, uploader, addresses }),
    deployCommand({ apps, previews, repositories, deployer, activeDeploys, uploader, blobs, addresses, limits }),
    ...releaseCommands({ apps, appControls, releases, runner, workloads, machineHost, certificates, addresses }),
    ...envCommands({ apps, releases, appVariables, deployer, addresses }),
    scaleCommand({ apps, appControls, limits }),
  ];
}
