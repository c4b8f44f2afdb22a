import { randomBytes } from 'node:crypto';
import { BerthError, UsageError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { Db } from '../../storage/db/schema.js';

const HANDLE_PATTERN = /^[a-z][a-z0-9_-]{0,31}$/;

/** SSH user names that have a special meaning to Berth, so they cannot be the name of an account, site or machine. */
export const RESERVED_SSH_USERS = new Set(['git', 'berth', 'join']);

/** SSH user names that never become a handle automatically, because they are generic or would look official. */
const GENERIC_USER_NAMES = new Set([...RESERVED_SSH_USERS, 'root', 'admin']);

export function checkHandle(handle: string): void {
  if (HANDLE_PATTERN.test(handle) && !RESERVED_SSH_USERS.has(handle)) return;
  throw new UsageError({
    message: `${quoted(handle)} cannot be a handle.`,
    fix: 'Use up to 32 lower-case letters, digits, hyphens and underscores, starting with a letter; not git, berth or join.',
  });
}

export function handleTakenError(handle: string): BerthError {
  return new BerthError({
    code: 'handle_taken',
    message: `The handle ${quoted(handle)} is taken.`,
    fix: 'Choose another.',
  });
}

/** Creates an account with the `chosen` handle, or else with one derived from `hint`. */
export async function insertAccount(
  db: Db,
  { chosen, hint, admin }: { chosen?: string; hint: string; admin: boolean },
): Promise<{ id: string; handle: string }> {
  if (chosen !== undefined) checkHandle(chosen);
  const stem =
    HANDLE_PATTERN.test(hint.toLowerCase()) && !GENERIC_USER_NAMES.has(hint.toLowerCase())
      ? hint.toLowerCase()
      : undefined;
  const generateHandle = (): string => `${stem?.slice(0, 24) ?? 'user'}-${randomBytes(3).toString('hex')}`;
  for (let handle = chosen ?? stem ?? generateHandle(); ; handle = generateHandle()) {
    const account = await db
      .insertInto('accounts')
      .values({ handle, admin })
      .onConflict((conflict) => conflict.doNothing())
      .returning(['id', 'handle'])
      .executeTakeFirst();
    if (account) return account;
    if (chosen) throw handleTakenError(chosen);
  }
}
