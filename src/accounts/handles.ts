import { randomBytes } from 'node:crypto';
import type { Db } from '../db/schema.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';

const HANDLE = /^[a-z][a-z0-9_-]{0,31}$/;

/** SSH user names that address Berth itself, so no account, site or machine can be called by them. */
export const FRONT_DOOR_USERS = new Set(['git', 'berth', 'join']);

/** SSH user names that never become a handle automatically, because they are generic or would look official. */
const IMPERSONAL = new Set([...FRONT_DOOR_USERS, 'root', 'admin']);

export function checkHandle(handle: string): void {
  if (HANDLE.test(handle) && !FRONT_DOOR_USERS.has(handle)) return;
  throw new UsageError({
    message: `${quoted(handle)} cannot be a handle.`,
    fix: 'Use up to 32 lower-case letters, digits, hyphens and underscores, starting with a letter; not git, berth or join.',
  });
}

export function handleTaken(handle: string): BerthError {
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
  const stem = HANDLE.test(hint.toLowerCase()) && !IMPERSONAL.has(hint.toLowerCase()) ? hint.toLowerCase() : undefined;
  const generated = (): string => `${stem?.slice(0, 24) ?? 'user'}-${randomBytes(3).toString('hex')}`;
  for (let handle = chosen ?? stem ?? generated(); ; handle = generated()) {
    const account = await db
      .insertInto('accounts')
      .values({ handle, admin })
      .onConflict((conflict) => conflict.doNothing())
      .returning(['id', 'handle'])
      .executeTakeFirst();
    if (account) return account;
    if (chosen) throw handleTaken(chosen);
  }
}
