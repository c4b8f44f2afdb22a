import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import type { Command } from 'commander';
import { openStore, type Store } from '../backup/store.js';
import { createClosers } from '../lib/closers.js';
import { checkCurrent } from '../lib/data-format.js';
import { BerthError } from '../lib/errors.js';
import { reachDatabase } from './database.js';
import { settingsOf } from './settings.js';

/**
 * Throws if another user runs the server. Root would take ownership of that user's Postgres files, and would see the
 * disks through a different id mapping.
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
export async function withStore<T>(command: Command, use: (store: Store) => Promise<T>): Promise<T> {
  const { config, log } = settingsOf(command);
  await checkSameUser(config.data);
  await checkCurrent(config.data);
  const closers = createClosers(log);
  try {
    return await use(await openStore(config, await reachDatabase(config, log, closers)));
  } finally {
    await closers.closeAll();
  }
}
