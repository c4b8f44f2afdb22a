import { dirname } from 'node:path';
import { packagePath } from '../lib/files.js';
import { STANDARD_PATH } from '../lib/process.js';

/** The name of the unit, and of its user and group. */
export const NAME = 'berth';
export const HOME = '/var/lib/berth';
export const SETTINGS_FILE = '/etc/berth/berth.env';
export const UNIT_FILE = `/etc/systemd/system/${NAME}.service`;

/** This Node and this copy of Berth, which are what the service runs. */
export const PROGRAM = [process.execPath, packagePath('dist/cli/main.js')];

/** npm, which building the base image needs, lies beside Node. */
export const SERVICE_PATH = [...new Set([...STANDARD_PATH.split(':'), dirname(process.execPath)])].join(':');

export function isInside(folder: string, path: string): boolean {
  return `${path}/`.startsWith(`${folder}/`);
}
