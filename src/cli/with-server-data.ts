import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Command } from 'commander';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { BerthError } from '../lib/errors.js';
import { openServerData, type ServerData } from '../ops/backup/server-data.js';
import { checkFormatIsCurrent } from '../storage/data-folder/data-format.js';
import { connectToServerDatabase } from './database.js';
import { loadSettings } from './settings.js';

/**
 * Throws if the server runs as a different user from this command. Run as root, the command would take ownership of
 * that user's Postgres files, and would see the wrong owners on the files in machines' disks, because each user has its
 * own subordinate ids.
 */
async function checkSameUser(data: string): Promise<void> {
  const owner = (await stat(join(data, 'server.json')).catch(() => undefined))?.uid;
  if (owner === undefined || owner === process.getuid?.()) return;
  throw new BerthError({
    code: 'other_user',
    message: `The server in ${data} is run by another user.`,
    fix: `Run this as that user, such as with: sudo -u '#${owner}'`,
  });
}

/** Opens the server's data for the duration of `use`, whether or not the server is running. */
export async function withServerData<T>(command: Command, use: (store: ServerData) => Promise<T>): Promise<T> {
  const { config, log } = loadSettings(command);
  await checkSameUser(config.data);
  await checkFormatIsCurrent(config.data);
  const cleanup = createCleanupStack(log);
  try {
    return await use(await openServerData(config, await connectToServerDatabase(config, log, cleanup)));
  } finally {
    await cleanup.closeAll();
  }
}
