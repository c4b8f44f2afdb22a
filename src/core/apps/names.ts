import type { Limits } from '../../config/limits.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { closestMatch, quoted } from '../../lib/text/strings.js';
import { formatDuration } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';
import { lockAccountRow } from '../accounts/account-lock.js';
import { type Caller, identityHint, restrictedCallerError } from '../accounts/caller.js';
import { RESERVED_SSH_USERS } from '../accounts/handles.js';
import { MAX_LABEL_LENGTH, slugify } from './dns-label.js';

const LABEL = /^[a-z0-9]+(-[a-z0-9]+)*$/;

/**
 * Subdomains that visitors, mail clients and browsers assume belong to the operator. Only an administrator may claim
 * them.
 */
const ADMIN_ONLY_NAMES = new Set([
  'www',
  'admin',
  'mail',
  'autoconfig',
  'autodiscover',
  'mta-sts',
  'openpgpkey',
  'wpad',
]);

export function isValidName(name: string): boolean {
  return name.length <= MAX_LABEL_LENGTH && LABEL.test(name) && !RESERVED_SSH_USERS.has(name);
}

export function checkName(name: string): void {
  if (isValidName(name)) return;
  if (RESERVED_SSH_USERS.has(name))
    throw new UsageError({ message: `The name '${name}' is reserved.`, fix: `Try '${name}-site'.` });
  const suggestion = slugify(name).slice(0, MAX_LABEL_LENGTH).replace(/-$/, '');
  throw new UsageError({
    message: `${quoted(name)} cannot be a name: use up to ${MAX_LABEL_LENGTH} lower-case letters and digits, with single hyphens between them.`,
    fix: `Try '${isValidName(suggestion) ? suggestion : 'my-site'}'.`,
  });
}

function nameTakenError(name: string, caller: Caller): BerthError {
  return new BerthError({
    code: 'name_taken',
    message: `The name '${name}' is taken: choose another.`,
    fix: identityHint(caller),
  });
}

/**
 * Throws unless `caller` could claim `name` now. Resolves to true if the name is still reserved for the caller because
 * they recently removed or renamed something that had it.
 */
export async function checkNameAvailable(db: Db, name: string, caller: Caller, limits: Limits): Promise<boolean> {
  if (caller.onlyApp) throw restrictedCallerError(caller);
  checkName(name);
  if (ADMIN_ONLY_NAMES.has(name) && !caller.admin) {
    const message = `Only an administrator can use the name '${name}'.`;
    throw new BerthError({ code: 'name_reserved', message, fix: `Try '${name}-site'.` });
  }
  const rows = await db
    .selectFrom('names')
    .selectAll()
    .where((row) => row.or([row('name', '=', name), row('owner_id', '=', caller.accountId)]))
    .where((row) => row.or([row('held_until', 'is', null), row('held_until', '>', new Date())]))
    .execute();
  const existing = rows.find((row) => row.name === name);
  if (existing && existing.owner_id !== caller.accountId) throw nameTakenError(name, caller);
  if (existing && !existing.held_until) {
    throw new BerthError({
      code: 'exists',
      message: `You already have '${name}'.`,
      fix: 'To see it',
      command: `show ${name}`,
    });
  }
  if (caller.anonymous && rows.length >= limits.anonymousSites) {
    const message = 'This server has reached its limit of anonymous sites.';
    throw new BerthError({ code: 'quota', message, fix: 'Try again later, or send a token.' });
  }
  if (!caller.anonymous && !existing && rows.length >= limits.names) {
    const held = rows.filter((row) => row.held_until).map((row) => row.name);
    throw new BerthError({
      code: 'limit',
      message: `You have ${limits.names} names, which is the limit. Those removed in the last ${formatDuration(limits.nameHold)} count.`,
      fix: `${held.length > 0 ? `Use a removed one again (${held.slice(0, 5).join(', ')})` : 'Put this under one of them'}, or ask the operator to raise BERTH_LIMIT_NAMES.`,
    });
  }
  return existing !== undefined;
}

/**
 * Claims a name. Call this inside the transaction that creates or renames the app or machine. Resolves to true if the
 * name was reserved for the caller.
 */
export async function claimName(trx: Db, name: string, caller: Caller, limits: Limits): Promise<boolean> {
  await lockAccountRow(trx, caller.accountId);
  const wasHeld = await checkNameAvailable(trx, name, caller, limits);
  const claimed = await trx
    .insertInto('names')
    .values({ name, owner_id: caller.accountId })
    .onConflict((conflict) =>
      conflict
        .column('name')
        .doUpdateSet({ owner_id: caller.accountId, held_until: null })
        .where((row) =>
          row.or([row('names.owner_id', '=', caller.accountId), row('names.held_until', '<=', new Date())]),
        ),
    )
    .returning('name')
    .executeTakeFirst();
  if (!claimed) throw nameTakenError(name, caller);
  return wasHeld;
}

/**
 * Reserves a name for its owner after a removal or rename, so that nobody else can claim it and receive the visitors
 * who follow old links. Resolves to the time when the reservation ends.
 */
export async function holdName(trx: Db, name: string, limits: Limits): Promise<Date> {
  const until = new Date(Date.now() + limits.nameHold * 1000);
  await trx.updateTable('names').set({ held_until: until }).where('name', '=', name).execute();
  return until;
}

/** Lists the names that the caller owns or that are shared with them. */
export async function namesInUse(db: Db, { accountId, onlyApp }: Caller): Promise<string[]> {
  if (onlyApp) return [onlyApp.name];
  const own = db.selectFrom('names').select('name').where('owner_id', '=', accountId).where('held_until', 'is', null);
  const shared = db.selectFrom('members').innerJoin('targets', 'id', 'target_id').where('account_id', '=', accountId);
  return (await own.union(shared.select('name')).execute()).map((row) => row.name);
}

/**
 * Builds the error for a name that was not found. An unused name and a name that belongs to a stranger get the same
 * error, so that the caller cannot learn which names exist. `kind` is what the caller was looking for.
 */
export async function nameLookupError(
  db: Db,
  name: string,
  caller: Caller,
  kind: 'site or app' | 'machine',
): Promise<BerthError> {
  const closest = closestMatch(name, await namesInUse(db, caller));
  if (closest === name && name !== caller.grant?.name) {
    const row = await db.selectFrom('names').select('owner_id').where('name', '=', name).executeTakeFirst();
    if (row?.owner_id !== caller.accountId) {
      const message = `${name} is someone else's, and only they can do that now.`;
      return new BerthError({ code: 'forbidden', message, fix: 'Ask its owner to do it.' });
    }
  }
  if (closest === name) {
    return new BerthError({
      code: 'wrong_kind',
      message: `${name} is not a ${kind}.`,
      fix: 'To see what it is',
      command: `show ${name}`,
    });
  }
  const fallbackFix = name.includes('.') ? "Give its name as 'ls' lists it, and not a domain." : identityHint(caller);
  const fix = closest ? `Did you mean '${closest}'?` : fallbackFix;
  return new BerthError({ code: 'not_found', message: `You have nothing named ${quoted(name)}.`, fix });
}
