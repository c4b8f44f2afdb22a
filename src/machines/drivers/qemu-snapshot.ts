import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { STATE_DESCRIPTOR } from './qemu-command.js';
import type { Qmp } from './qmp.js';

/**
 * The migration setting that leaves the guest's RAM out of the saved state. A boot snapshot is then two files:
 * `memory`, which is sparse, and `state` for everything else. If RAM were inside the state, QEMU would read it back
 * page by page, including empty pages, and the host would have to allocate them all.
 */
const EXCLUDE_MEMORY = { capabilities: [{ capability: 'x-ignore-shared', state: true }] };

/** Writes the file `state` into `folder`, which QEMU sees as /mnt/disk, and leaves the machine paused. */
export async function saveQemuState(qmp: Qmp, folder: string, signal: AbortSignal): Promise<void> {
  // QEMU 7 can send its state to a socket but cannot write it to a file, so receive it on a Unix socket. The socket is
  // addressed through /proc/self/fd, because its real path could exceed the length limit.
  const directory = await open(folder);
  const receiver = createServer().listen({ path: `/proc/self/fd/${directory.fd}/socket`, writableAll: true });
  try {
    await once(receiver, 'listening');
    await qmp('migrate-set-capabilities', EXCLUDE_MEMORY);
    const [[stream]] = await Promise.all([
      once(receiver, 'connection', { signal }),
      qmp('migrate', { uri: 'unix:/mnt/disk/socket' }),
    ]);
    await pipeline(stream as Socket, createWriteStream(join(folder, 'state')), { signal });
    const { status } = await qmp<{ status: string }>('query-migrate');
    if (status !== 'completed') throw new Error(`QEMU's snapshot ended as ${status}`);
  } finally {
    receiver.close();
    await directory.close();
  }
}

/** Loads the saved state, and resolves once the machine is running. */
export async function loadQemuState(qmp: Qmp, signal: AbortSignal): Promise<void> {
  await qmp('migrate-set-capabilities', EXCLUDE_MEMORY);
  await qmp('migrate-incoming', { uri: `fd:${STATE_DESCRIPTOR}` });
  while (!(await qmp<{ running: boolean }>('query-status')).running) await sleep(5, undefined, { signal });
}
