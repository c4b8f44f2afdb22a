import { join } from 'node:path';
import type { Logger } from 'pino';
import { createAudit } from '../accounts/audit.js';
import { issueCode, issueHostCode } from '../accounts/join-codes.js';
import { invitation, invitationLines } from '../commands/key-commands.js';
import { openDatabase } from '../db/database.js';
import { attachPostgres, startPostgres } from '../db/embedded/postgres.js';
import type { Db } from '../db/schema.js';
import { createAddresses } from '../lib/addresses.js';
import { type Closers, createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { lockDataFolder, readServerNote } from '../lib/data-folder.js';
import { BerthError } from '../lib/errors.js';
import { exists } from '../lib/files.js';
import { quoted } from '../lib/text.js';

const CODE_SECONDS = 86_400;

/** Reaches the database whether or not the server is running. */
async function reachDatabase({ data, cache, databaseUrl }: Config, log: Logger, closers: Closers): Promise<Db> {
  let connection: Parameters<typeof openDatabase>[0]['connection'] = { connectionString: databaseUrl };
  if (!databaseUrl) {
    if (!(await exists(join(data, 'postgres')))) {
      const fix = 'Run this as the user who runs the server, with its BERTH_DATA or BERTH_DATABASE_URL.';
      throw new BerthError({ code: 'no_database', message: `There is no Berth database in ${data}.`, fix });
    }
    const lock = await lockDataFolder(data);
    if (lock) closers.add(lock.release);
    const postgres = lock ? await startPostgres({ data, cache, log }) : await attachPostgres(data);
    closers.add(postgres.stop);
    connection = postgres.connection;
  }
  const database = await openDatabase({ connection, log });
  closers.add(database.close);
  return database.db;
}

/** Prints a code that makes a key an administrator, or with `handle` one that adds a key to that account. */
export async function recover(
  { config, log }: { config: Config; log: Logger },
  handle: string | undefined,
): Promise<void> {
  const closers = createClosers(log);
  try {
    const db = await reachDatabase(config, log, closers);
    const account = handle
      ? await db.selectFrom('accounts').select('id').where('handle', '=', handle).executeTakeFirst()
      : undefined;
    if (handle && !account) {
      const fix = "Leave the handle out to become an administrator, then run 'admin accounts'.";
      throw new BerthError({ code: 'not_found', message: `No account has the handle ${quoted(handle)}.`, fix });
    }
    const issued = account
      ? await issueCode(db, { kind: 'key', accountId: account.id, seconds: CODE_SECONDS }, config.limits)
      : await issueHostCode(db, config.limits);
    const host = { accountId: account?.id ?? null, handle: '(host)', fingerprint: '', address: '' };
    await createAudit({ db, log }).record(host, { action: 'recover', target: handle ?? 'administrator' });

    const addresses = createAddresses((await readServerNote(config.data)) ?? config);
    const lead = `With the server running, connect with the key that should ${handle ? `join ${handle}` : 'be an administrator'}:`;
    process.stdout.write(`${invitationLines(lead, invitation(issued, addresses)).join('\n')}\n`);
  } finally {
    await closers.closeAll();
  }
}
