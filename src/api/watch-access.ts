import type { Changes } from '../db/changes.js';
import type { BerthError } from '../lib/errors.js';
import type { Watch } from '../sharing/permissions.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/**
 * Aborts with `problem` once a token or session expires, or `check` stops finding it. It is checked now as well,
 * because a slow body may have put much time between the first check and the command.
 */
export async function watchAccess(
  changes: Pick<Changes, 'subscribe'>,
  check: () => Promise<{ expires: Date } | undefined>,
  problem: BerthError,
): Promise<Watch> {
  const lost = new AbortController();
  async function recheck(): Promise<Date | undefined> {
    const found = await check().catch(() => undefined);
    if (!found) lost.abort(problem);
    return found?.expires;
  }
  const unsubscribe = changes.subscribe('account', async () => void (await recheck()));
  const ms = ((await recheck())?.getTime() ?? 0) - Date.now();
  const timer = setTimeout(() => lost.abort(problem), Math.min(Math.max(ms, 0), LONGEST_TIMER_MS));
  return {
    signal: lost.signal,
    release() {
      unsubscribe();
      clearTimeout(timer);
    },
  };
}
