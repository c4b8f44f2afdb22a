import type { Logger } from 'pino';
import { byHost, createAudit } from '../accounts/audit.js';
import { issueCode, issueHostCode } from '../accounts/join-codes.js';
import { invitation, invitationLines } from '../commands/key-commands.js';
import { createAddresses } from '../lib/addresses.js';
import { createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { readServerNote } from '../lib/data-folder.js';
import { BerthError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';
import { reachDatabase } from './database.js';

const CODE_SECONDS = 86_400;

/**
 * Runs `berth recover`. Prints a one-time code that makes a key an administrator or, with `handle`, adds a key to that
 * account.
 */
export async function recover(
  { config, log }: { config: Config; log: Logger },
  handle: string | undefined,
): Promise<void> {
  const closers = createClosers(log);
  try {
    const { db } = await reachDatabase(config, log, closers);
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
    const host = byHost(account?.id ?? null);
    await createAudit({ db, log }).record(host, { action: 'recover', target: handle ?? 'administrator' });

    const addresses = createAddresses((await readServerNote(config.data)) ?? config);
    const lead = `With the server running, connect with the key that should ${handle ? `join ${handle}` : 'be an administrator'}:`;
    process.stdout.write(`${invitationLines(lead, invitation(issued, addresses)).join('\n')}\n`);
  } finally {
    await closers.closeAll();
  }
}
