import { dirname } from 'node:path';
import { packagePath } from '../../lib/fs/files.js';
import { STANDARD_PATH } from '../../lib/process/child-process.js';

/** The name of the systemd unit, and of the user and group that it runs as. */
export const SERVICE_NAME = 'berth';
export const SERVICE_HOME = '/var/lib/berth';
export const SETTINGS_FILE = '/etc/berth/berth.env';
export const UNIT_FILE = `/etc/systemd/system/${SERVICE_NAME}.service`;

/** The command that the service runs: this Node and this copy of Berth. */
export const SERVICE_COMMAND = [process.execPath, packagePath('dist/cli/main.js')];

/** The service's PATH. It includes Node's folder, because building the base image needs the npm there. */
export const SERVICE_PATH = [...new Set([...STANDARD_PATH.split(':'), dirname(process.execPath)])].join(':');

export function isInside(folder: string, path: string): boolean {
  return `${path}/`.startsWith(`${folder}/`);
}
