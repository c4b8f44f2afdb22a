/**
 * Reads and writes a marker file in a disk's folder. The file records that the disk has been created on the cluster,
 * and as what kind. If the disk later goes missing, Berth can then report it as lost instead of silently creating an
 * empty one.
 */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { BerthError } from '../../lib/errors.js';
import { ifPresent, writeDurably } from '../../lib/fs/files.js';
import type { IncusInstanceType } from './cluster-info.js';

export type ClusterDiskKind = IncusInstanceType | 'volume';

export function diskLostError(what: string): BerthError {
  const fix = "Ask the server's operator whether it can be restored.";
  return new BerthError({ code: 'disk_lost', message: `The cluster no longer has ${what}.`, fix });
}

export function readDiskKind(folder: string): Promise<string | undefined> {
  return ifPresent(readFile(join(folder, 'kind'), 'utf8'));
}

export async function wasDiskCreated(folder: string): Promise<boolean> {
  return (await readDiskKind(folder)) !== undefined;
}

export async function markDiskCreated(folder: string, kind: ClusterDiskKind): Promise<void> {
  if (!(await wasDiskCreated(folder))) await writeDurably(join(folder, 'kind'), kind);
}
