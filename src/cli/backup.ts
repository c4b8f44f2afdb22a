import { fstatSync, rmSync } from 'node:fs';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { backUp } from '../backup/back-up.js';
import { pack } from '../backup/container.js';
import { failure } from '../backup/failure.js';
import type { Store } from '../backup/store.js';
import { createDiskRoom } from '../lib/disk-room.js';
import { BerthError, errorCode, UsageError } from '../lib/errors.js';
import { ifPresent, randomName, syncPath } from '../lib/files.js';
import { formatBytes } from '../lib/units.js';
import { onService } from './on-service.js';
import { withStore } from './store.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * Returns the backup as a byte stream. If `fd` is a file on one of the server's own disks, the stream fails before it
 * uses up the disk reserve.
 */
async function bytesFor(fd: number, store: Store): Promise<AsyncGenerator<Buffer>> {
  const { data, storage, limits } = store.config;
  const [target, chunks] = [fstatSync(fd), pack(backUp(store))];
  for (const folder of [data, storage])
    if (target.isFile() && target.dev === (await stat(folder)).dev)
      return createDiskRoom(folder, limits.diskReserve).guard(chunks);
  return chunks;
}

/**
 * Writes the backup to a temporary file, and renames it once it is complete and synced. A failed backup therefore
 * leaves the previous one intact.
 */
async function toFile(file: string, command: Command): Promise<void> {
  if ((await ifPresent(stat(file)))?.isFile() === false)
    throw new UsageError({ message: `${file} is not a plain file.`, fix: "Name a file, or '-' for standard output." });
  const target = (await ifPresent(realpath(file))) ?? file;
  const path = `${target}.${randomName()}.part`;
  const draft = await open(path, 'wx', 0o600).catch((error: unknown) => {
    const message = `Cannot write in ${dirname(target)} (${errorCode(error)}).`;
    throw new UsageError({ message, fix: 'Name a file in a folder that exists, and that this user can write to.' });
  });
  function interrupt(signal: NodeJS.Signals): void {
    rmSync(path, { force: true });
    process.removeAllListeners(signal).kill(process.pid, signal);
  }
  for (const signal of SIGNALS) process.on(signal, interrupt);
  try {
    // Pass the open file as standard output, because the service's user may not be able to write where root can.
    if (!(await onService(command, { file, stdout: draft.fd })))
      await withStore(command, async (store) => {
        for await (const chunk of await bytesFor(draft.fd, store)) await draft.writeFile(chunk);
      });
    if (process.exitCode) return;
    await draft.sync();
    await rename(path, target);
    await syncPath(dirname(target));
    console.error(`Wrote ${formatBytes((await draft.stat()).size)} to ${file}. It holds every secret of the server.`);
  } finally {
    await draft.close();
    await rm(path, { force: true });
  }
}

async function toOutput(command: Command): Promise<void> {
  if (process.stdout.isTTY)
    throw new UsageError({ message: 'A backup cannot go to a terminal.', fix: 'Name a file, or add a pipe.' });
  if (await onService(command)) return;
  await withStore(command, async (store) => {
    const bytes = await bytesFor(1, store);
    // When the pipe breaks, `pipeline` does not wait for the backup's cleanup, which needs the database to be open.
    await pipeline(bytes, process.stdout, { end: false }).finally(() => bytes.return(undefined));
  });
}

/** Runs `berth backup`. A `file` of `-` means standard output. */
export async function backup(file: string, command: Command): Promise<void> {
  try {
    await (file === '-' ? toOutput(command) : toFile(file, command));
  } catch (error) {
    if (errorCode(error) !== 'disk_full')
      throw failure('The backup', error, "Run 'berth fsck', and keep your last backup.");
    throw new BerthError({
      code: 'disk_full',
      message: "The backup was stopped, because the server's disk is down to its reserve.",
      fix: 'Write it to another disk, and leave room for a copy of the largest machine or volume. Or lower --limit-disk-reserve.',
    });
  }
}
