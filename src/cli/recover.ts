import type { Logger } from 'pino';
import { createAudit, hostActor } from '../accounts/audit.js';
import { issueHostCode, issueJoinCode } from '../accounts/join-codes.js';
import { createInvitation, renderInvitation } from '../commands/key-commands.js';
import { createAddresses } from '../lib/addresses.js';
import { createCleanupStack } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { readRunningServerInfo } from '../lib/data-folder.js';
import { BerthError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';
import { connectToServerDatabase } from './database.js';

const CODE_SECONDS = 86_400;

/**
 * Runs `berth recover`. Prints a one-time code that makes a key an administrator or, with `handle`, adds a key to that
 * account.
 */
export async function recover(
  { config, log }: { config: Config; log: Logger },
  handle: string | undefined,
): Promise<void> {
  const cleanup = createCleanupStack(log);
  try {
    const { db } = await connectToServerDatabase(config, log, cleanup);
    const account = handle
      ? await db.selectFrom('accounts').select('id').where('handle', '=', handle).executeTakeFirst()
      : undefined;
    if (handle && !account) {
      const fix = "Leave the handle out to become an administrator, then run 'admin accounts'.";
      throw new BerthError({ code: 'not_found', message: `No account has the handle ${quoted(handle)}.`, fix });
    }
    const issued = account
      ? await issueJoinCode(db, { kind: 'key', accountId: account.id, seconds: CODE_SECONDS }, config.limits)
      : await issueHostCode(db, config.limits);
    const host = hostActor(account?.id ?? null);
    await createAudit({ db, log }).record(host, { action: 'recover', target: handle ?? 'administrator' });

    const addresses = createAddresses((await readRunningServerInfo(config.data)) ?? config);
    const intro = `With the server running, connect with the key that should ${handle ? `join ${handle}` : 'be an administrator'}:`;
    process.stdout.write(`${renderInvitation(intro, createInvitation(issued, addresses)).join('\n')}\n`);
  } finally {
    await cleanup.closeAll();
  }
}
