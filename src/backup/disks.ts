/**
 * Archives and extracts machine disks. A disk's files belong to subordinate ids, so tar runs in a namespaced process
 * that maps them. The host never parses the archive.
 */
import { join } from 'node:path';
import { feed, outputOf } from '../lib/process.js';
import { startCell } from '../machines/host/cell.js';
import { FILE_CAPABILITIES, jail } from '../machines/host/jail.js';
import type { Member } from './container.js';

const TAR = ['tar', '--numeric-owner', '--xattrs', '--xattrs-include=*', '-C', '/mnt/disk'];

/** Streams the disk in `folder` as a tar. The disk must not be in use. */
export async function* tarOfDisk(folder: string): AsyncGenerator<Buffer> {
  // Leave out the top folder. The server's user owns it, so a namespaced process could not restore its mode.
  const script = `ls -A /mnt/disk >/tmp/parts; exec "$@" --sparse -c -T /tmp/parts`;
  const command = [...jail({ read: ['disk'], allow: FILE_CAPABILITIES }), 'sh', '-ec', script, 'sh', ...TAR];
  const { child, done } = await startCell({ mounts: { disk: join(folder, 'disk') }, command });
  child.stdin.end();
  yield* outputOf(child, done);
}

export async function fillDisk(folder: string, chunks: Member['chunks']): Promise<void> {
  const command = [...jail({ write: ['disk'], allow: FILE_CAPABILITIES }), ...TAR, '--ignore-zeros', '-xp'];
  const { child, done } = await startCell({ mounts: { disk: join(folder, 'disk') }, command });
  await feed(child, chunks, done);
}
