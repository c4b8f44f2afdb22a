/* A disk's files belong to ids that only a cell can act as, so tar runs in one. The host never looks inside its output. */
import { join } from 'node:path';
import { feed, outputOf } from '../lib/process.js';
import { startCell } from '../machines/host/cell.js';
import { FILE_CAPABILITIES, jail } from '../machines/host/jail.js';
import type { Member } from './container.js';

const TAR = ['tar', '--numeric-owner', '--xattrs', '--xattrs-include=*', '-C', '/mnt/disk'];

/** `folder` must not be in use. */
export async function* tarOfDisk(folder: string): AsyncGenerator<Buffer> {
  // The top folder is left out. It is the server's own, so a cell could not set its mode again.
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
