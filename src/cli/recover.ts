import type { Logger } from 'pino';
import { createInvitation, renderInvitation } from '../commands/accounts/key-commands.js';
import { createAddresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import { createAudit, hostActor } from '../core/accounts/audit.js';
import { issueHostCode, issueJoinCode } from '../core/accounts/join-codes.js';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { BerthError } from '../lib/errors.js';
import { quoted } from '../lib/text/strings.js';
import { readRunningServerInfo } from '../storage/data-folder/data-folder.js';
import { connectToServerDatabase } from './database.js';

const JOIN_CODE_LIFETIME_SECONDS = 86_400;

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
      ? await issueJoinCode(
          db,
          { kind: 'key', accountId: account.id, seconds: JOIN_CODE_LIFETIME_SECONDS },
          config.limits,
        )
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
