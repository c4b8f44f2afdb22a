import { open, rename, rm } from 'node:fs/promises';
import { dirname } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Command } from 'commander';
import { backUp } from '../backup/back-up.js';
import { pack } from '../backup/container.js';
import { fsck } from '../backup/fsck.js';
import { openStore, type Store } from '../backup/store.js';
import { createClosers } from '../lib/closers.js';
import { UsageError } from '../lib/errors.js';
import { randomName, syncPath } from '../lib/files.js';
import { printable, printableJson } from '../lib/text.js';
import { formatBytes } from '../lib/units.js';
import { reachDatabase } from './database.js';
import { onService } from './on-service.js';
import { settingsOf } from './settings.js';

async function withStore<T>(command: Command, use: (store: Store) => Promise<T>): Promise<T> {
  const { config, log } = settingsOf(command);
  const closers = createClosers(log);
  try {
    return await use(await openStore(config, await reachDatabase(config, log, closers)));
  } finally {
    await closers.closeAll();
  }
}

/** The file gets its name only once it is whole and on disk, so a backup that fails leaves the last one alone. */
async function toFile(file: string, command: Command): Promise<void> {
  const path = `${file}.${randomName()}.part`;
  const draft = await open(path, 'wx', 0o600);
  try {
    // The service's user could not write where root can.
    if (!(await onService(command, { file, stdout: draft.fd })))
      await withStore(command, async (store) => {
        for await (const chunk of pack(backUp(store))) await draft.writeFile(chunk);
      });
    if (process.exitCode) return;
    await draft.sync();
    await rename(path, file);
    await syncPath(dirname(file));
    console.error(`Wrote ${formatBytes((await draft.stat()).size)} to ${file}. It holds every secret of the server.`);
  } finally {
    await draft.close();
    await rm(path, { force: true });
  }
}

export async function backup(file: string, command: Command): Promise<void> {
  if (file !== '-') return toFile(file, command);
  if (process.stdout.isTTY)
    throw new UsageError({ message: 'A backup cannot go to a terminal.', fix: 'Name a file, or add a pipe.' });
  if (!(await onService(command)))
    await withStore(command, (store) => pipeline(pack(backUp(store)), process.stdout, { end: false }));
}

export async function verify({ json }: { json?: boolean }, command: Command): Promise<void> {
  if (await onService(command)) return;
  const report = await withStore(command, fsck);
  const counts = Object.entries(report.checked).map(([kind, number]) => `${kind} ${number.toLocaleString('en-US')}`);
  const verdict =
    report.problems.length > 0
      ? 'Restore a backup into an empty data folder, or copy the files named above out of one.'
      : 'Nothing is wrong.';
  const lines = [
    ...report.notes.map((note) => `Note: ${note}`),
    ...report.problems,
    `Checked: ${counts.join(', ')}.`,
    verdict,
  ];
  console.log(json ? printableJson(report) : lines.map(printable).join('\n'));
  if (report.problems.length > 0) process.exitCode = 1;
}
