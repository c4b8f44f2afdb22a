import type { CommandDependencies } from '../framework/dependencies.js';
import { fileCommands } from './file-commands.js';
import { publishCommands } from './publish-commands.js';
import { uploadCommands } from './upload-commands.js';

/** Lists the commands that upload and download the files of a site or app. */
export function listPublishCommands({
  apps,
  appControls,
  uploader,
  anonymousSites,
  fork,
  permissions,
  releases,
  runner,
  workloads,
  machineHost,
  certificates,
  blobs,
  releaseSources,
  resumableUploads,
  addresses,
  limits,
}: CommandDependencies) {
  return [
    ...publishCommands({
      apps,
      appControls,
      uploader,
      anonymousSites,
      fork,
      permissions,
      releases,
      runner,
      workloads,
      machineHost,
      certificates,
      blobs,
      addresses,
      limits,
    }),
    ...fileCommands({ apps, releaseSources }),
    ...uploadCommands({ blobs, uploader, resumableUploads, limits }),
  ];
}
