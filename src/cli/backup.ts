import { fstatSync, rmSync } from 'node:fs';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { BerthError, errorCode, UsageError } from '../lib/errors.js';
import { createDiskSpaceGuard } from '../lib/fs/disk-space.js';
import { ifPresent, randomName, syncPath } from '../lib/fs/files.js';
import { formatBytes } from '../lib/text/units.js';
import { packBackup } from '../ops/backup/archive-format.js';
import { createBackup } from '../ops/backup/create-backup.js';
import { toOperatorError } from '../ops/backup/operator-error.js';
import type { ServerData } from '../ops/backup/server-data.js';
import { delegateToService } from './delegate-to-service.js';
import { withServerData } from './with-server-data.js';

const INTERRUPT_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/**
 * Returns the backup as a byte stream. `fd` is where the caller will write it. If that is a file on one of the server's
 * own disks, the stream fails before free space drops below the server's disk reserve.
 */
async function openBackupStream(fd: number, store: ServerData): Promise<AsyncGenerator<Buffer>> {
  const { data, storage, limits } = store.config;
  const [target, chunks] = [fstatSync(fd), packBackup(createBackup(store))];
  for (const folder of [data, storage])
    if (target.isFile() && target.dev === (await stat(folder)).dev)
      return createDiskSpaceGuard(folder, limits.diskReserve).guard(chunks);
  return chunks;
}

/**
 * Writes the backup to a temporary file, and renames it once it is complete and synced. A failed backup therefore
 * leaves the previous one intact.
 */
async function backUpToFile(file: string, command: Command): Promise<void> {
  if ((await ifPresent(stat(file)))?.isFile() === false)
    throw new UsageError({ message: `${file} is not a plain file.`, fix: "Name a file, or '-' for standard output." });
  const target = (await ifPresent(realpath(file))) ?? file;
  const path = `${target}.${randomName()}.part`;
  const tempFile = await open(path, 'wx', 0o600).catch((error: unknown) => {
    const message = `Cannot write in ${dirname(target)} (${errorCode(error)}).`;
    throw new UsageError({ message, fix: 'Name a file in a folder that exists, and that this user can write to.' });
  });
  /** Deletes the partial backup, then raises the signal again so that the process ends as it normally would. */
  function interrupt(signal: NodeJS.Signals): void {
    rmSync(path, { force: true });
    process.removeAllListeners(signal).kill(process.pid, signal);
  }
  for (const signal of INTERRUPT_SIGNALS) process.on(signal, interrupt);
  try {
    // If the backup is rerun as the service's user, hand that process the open file as its standard output, because
    // that user may not be able to write where root can.
    if (!(await delegateToService(command, { file, stdout: tempFile.fd })))
      await withServerData(command, async (store) => {
        for await (const chunk of await openBackupStream(tempFile.fd, store)) await tempFile.writeFile(chunk);
      });
    // A nonzero exit code means that the delegated backup failed, and has already printed its error.
    if (process.exitCode) return;
    await tempFile.sync();
    await rename(path, target);
    await syncPath(dirname(target));
    console.error(
      `Wrote ${formatBytes((await tempFile.stat()).size)} to ${file}. It holds every secret of the server.`,
    );
  } finally {
    await tempFile.close();
    await rm(path, { force: true });
  }
}

async function backUpToStdout(command: Command): Promise<void> {
  if (process.stdout.isTTY)
    throw new UsageError({ message: 'A backup cannot go to a terminal.', fix: 'Name a file, or add a pipe.' });
  if (await delegateToService(command)) return;
  await withServerData(command, async (store) => {
    const bytes = await openBackupStream(1, store);
    // When the pipe breaks, `pipeline` does not wait for the backup stream to clean up. Wait for that here, because the
    // cleanup needs the database, which closes when this callback returns.
    await pipeline(bytes, process.stdout, { end: false }).finally(() => bytes.return(undefined));
  });
}

/** Runs `berth backup`. A `file` of `-` means standard output. */
export async function runBackup(file: string, command: Command): Promise<void> {
  try {
    await (file === '-' ? backUpToStdout(command) : backUpToFile(file, command));
  } catch (error) {
    if (errorCode(error) !== 'disk_full')
      throw toOperatorError('The backup', error, "Run 'berth fsck', and keep your last backup.");
    throw new BerthError({
      code: 'disk_full',
      message: "The backup was stopped, because the server's disk is down to its reserve.",
      fix: 'Write it to another disk, and leave room for a copy of the largest machine or volume. Or lower --limit-disk-reserve.',
    });
  }
}
