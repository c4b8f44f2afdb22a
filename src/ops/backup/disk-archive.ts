/**
 * Archives and extracts machine disks. A disk's files belong to subordinate ids, so tar runs in a namespaced process
 * that maps them. The host never parses the archive.
 */
import { join } from 'node:path';
import { readChildOutput, writeToChild } from '../../lib/process/child-process.js';
import { FILE_CAPABILITIES, jailCommand, startNamespacedProcess } from '../../machines/host-tools.js';
import type { BackupMember } from './archive-format.js';

const TAR = ['tar', '--numeric-owner', '--xattrs', '--xattrs-include=*', '-C', '/mnt/disk'];

/** Streams the disk in `folder` as a tar. The disk must not be in use. */
export async function* archiveDisk(folder: string): AsyncGenerator<Buffer> {
  // Archive the folder's entries, and not the folder itself. The server's user owns the folder, so the namespaced
  // process that extracts the archive could not restore its mode.
  const script = `ls -A /mnt/disk >/tmp/parts; exec "$@" --sparse -c -T /tmp/parts`;
  const command = [...jailCommand({ read: ['disk'], allow: FILE_CAPABILITIES }), 'sh', '-ec', script, 'sh', ...TAR];
  const { child, done } = await startNamespacedProcess({ mounts: { disk: join(folder, 'disk') }, command });
  child.stdin.end();
  yield* readChildOutput(child, done);
}

export async function extractDisk(folder: string, chunks: BackupMember['chunks']): Promise<void> {
  const command = [...jailCommand({ write: ['disk'], allow: FILE_CAPABILITIES }), ...TAR, '--ignore-zeros', '-xp'];
  const { child, done } = await startNamespacedProcess({ mounts: { disk: join(folder, 'disk') }, command });
  await writeToChild(child, chunks, done);
}
