import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import type { Db } from '../../storage/db/schema.js';
import { lockAccountRow } from './account-lock.js';
import type { Audit } from './audit.js';
import type { Visitor } from './caller.js';
import { addCredit } from './credit.js';
import { inheritFromFormerAccount } from './former-keys.js';
import { insertAccount } from './handles.js';
import {
  consumeJoinCode,
  type IssuedJoinCode,
  issueJoinCode,
  type JoinCode,
  type JoinCodeRequest,
} from './join-codes.js';
import { insertKey } from './keys.js';

/**
 * Adds keys to accounts. A key joins by connecting with a one-time code, which proves that the key's owner consents.
 */
export interface Enrolment {
  issue(request: JoinCodeRequest): Promise<IssuedJoinCode>;
  /**
   * Redeems a join code for the visitor's key, and resolves to the code's kind. If this creates an account, `handle`
   * becomes its handle.
   */
  redeem(visitor: Visitor, code: string, handle: string | undefined): Promise<JoinCode['kind']>;
}

interface KeyOwner {
  id: string;
  handle: string;
  admin: boolean;
  locked_at: Date | null;
}

function keyInUseError(visitor: Visitor, keyOwner: KeyOwner): BerthError {
  return new BerthError({
    code: 'key_in_use',
    message: `The key ${visitor.key.fingerprint} already belongs to ${keyOwner.handle}. The code is still good.`,
    fix: 'To join with another key, give ssh: -o IdentitiesOnly=yes -i KEY_FILE',
  });
}

async function lockAndCountKeys(trx: Db, accountId: string): Promise<number> {
  await lockAccountRow(trx, accountId);
  return (await trx.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId).execute()).length;
}

/**
 * Whether an account has never been used, and so can be deleted to let its key join another account. This is needed
 * because, with open sign-up, running any command by accident creates an account for the key.
 */
async function isUnused(trx: Db, keyOwner: KeyOwner): Promise<boolean> {
  if (keyOwner.admin || keyOwner.locked_at || (await lockAndCountKeys(trx, keyOwner.id)) > 1) return false;
  for (const table of ['names', 'machines', 'snapshots', 'images'] as const) {
    if (await trx.selectFrom(table).select('owner_id').where('owner_id', '=', keyOwner.id).executeTakeFirst())
      return false;
  }
  if (await trx.selectFrom('members').select('role').where('account_id', '=', keyOwner.id).executeTakeFirst())
    return false;
  // An account with reserved credit (`holds`) or a ledger entry counts as used, so that money and its records are never
  // deleted by accident.
  const billingRows = sql`select 1 from holds where account_id = ${keyOwner.id} union all select 1 from ledger where account_id = ${keyOwner.id} limit 1`;
  return (await billingRows.execute(trx)).rows.length === 0;
}

export function createEnrolment(options: {
  db: Db;
  audit: Audit;
  limits: Limits;
  signup: 'open' | 'invite';
}): Enrolment {
  const { db, audit, limits, signup } = options;

  /**
   * Gives a new account the default tier's starting credit, but only if sign-up is by invitation. With open sign-up,
   * anyone could collect unlimited credit by creating accounts.
   */
  async function grantStartingCredit(trx: Db, accountId: string, fingerprint: string): Promise<void> {
    const { credit } = await trx
      .selectFrom('tiers')
      .select('credit')
      .where('name', '=', 'default')
      .executeTakeFirstOrThrow();
    if (signup === 'invite' && credit !== '0')
      await addCredit(trx, { accountId, fingerprint, amount: BigInt(credit), note: 'Starting credit' });
  }

  async function addKey(
    trx: Db,
    visitor: Visitor,
    keyOwner: KeyOwner | undefined,
    accountId: string,
    { label, app_id: appId }: JoinCode,
  ): Promise<void> {
    if (keyOwner && (keyOwner.id === accountId || !(await isUnused(trx, keyOwner))))
      throw keyInUseError(visitor, keyOwner);
    if ((await lockAndCountKeys(trx, accountId)) >= limits.keys) {
      const message = `That account already has ${limits.keys} keys, which is the limit.`;
      throw new BerthError({ code: 'limit', message, fix: 'Remove one first', command: 'key rm FINGERPRINT' });
    }
    if (keyOwner) await trx.deleteFrom('accounts').where('id', '=', keyOwner.id).execute();
    await insertKey(trx, { accountId, key: visitor.key, label, appId });
  }

  /** Applies a join code to the visitor's key. Resolves to the id of the account that the key now belongs to. */
  async function applyJoinCode(trx: Db, visitor: Visitor, code: JoinCode, handle: string | undefined): Promise<string> {
    const keyOwner = await trx
      .selectFrom('accounts')
      .innerJoin('keys', 'keys.account_id', 'accounts.id')
      .select(['id', 'handle', 'admin', 'locked_at'])
      .where('fingerprint', '=', visitor.key.fingerprint)
      .executeTakeFirst();
    if (code.account_id) {
      await addKey(trx, visitor, keyOwner, code.account_id, code);
      return code.account_id;
    }
    if (!keyOwner) {
      const account = await insertAccount(trx, { chosen: handle, hint: visitor.user, admin: code.kind === 'admin' });
      await insertKey(trx, { accountId: account.id, key: visitor.key });
      const isReturning = await inheritFromFormerAccount(trx, visitor.key.fingerprint, account.id);
      if (!isReturning) await grantStartingCredit(trx, account.id, visitor.key.fingerprint);
      return account.id;
    }
    if (code.kind !== 'admin') throw keyInUseError(visitor, keyOwner);
    await lockAccountRow(trx, keyOwner.id);
    await trx.updateTable('accounts').set({ admin: true, locked_at: null }).where('id', '=', keyOwner.id).execute();
    return keyOwner.id;
  }

  return {
    issue: (request) => issueJoinCode(db, request, limits),
    async redeem(visitor, text, chosen) {
      const { fingerprint } = visitor.key;
      const { kind, id, handle } = await db.transaction().execute(async (trx) => {
        const code = await consumeJoinCode(trx, text, fingerprint);
        const accountId = await applyJoinCode(trx, visitor, code, chosen);
        const account = trx.selectFrom('accounts').select(['id', 'handle']).where('id', '=', accountId);
        return { kind: code.kind, ...(await account.executeTakeFirstOrThrow()) };
      });
      await audit.record(
        { accountId: id, handle, fingerprint, address: visitor.address },
        { action: 'join', target: kind },
      );
      return kind;
    },
  };
}
