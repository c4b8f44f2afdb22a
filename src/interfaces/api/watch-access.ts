import type { GrantWatch } from '../../core/access/permissions.js';
import type { BerthError } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/**
 * Returns a watch whose signal aborts with `problem` once a token or session expires or is revoked. `check` looks it
 * up, and is called again whenever an account changes. It is also called at once, because a slowly sent body can delay
 * a command until long after the request was authenticated.
 */
export async function watchAccess(
  changes: Pick<ChangeFeed, 'subscribe'>,
  check: () => Promise<{ expires: Date } | undefined>,
  problem: BerthError,
): Promise<GrantWatch> {
  const controller = new AbortController();
  async function recheck(): Promise<Date | undefined> {
    const found = await check().catch(() => undefined);
    if (!found) controller.abort(problem);
    return found?.expires;
  }
  const unsubscribe = changes.subscribe('account', async () => void (await recheck()));
  const ms = ((await recheck())?.getTime() ?? 0) - Date.now();
  const timer = setTimeout(() => controller.abort(problem), Math.min(Math.max(ms, 0), LONGEST_TIMER_MS));
  return {
    signal: controller.signal,
    release() {
      unsubscribe();
      clearTimeout(timer);
    },
  };
}
