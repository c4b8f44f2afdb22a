import { basename } from 'node:path';
import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { AdminKeys } from '../accounts/admin-keys.js';
import type { Changes } from '../db/changes.js';
import type { Locks } from '../db/locks.js';
import type { Db } from '../db/schema.js';
import type { AppControls } from '../deploy/controls.js';
import { BerthError, errorCode } from '../lib/errors.js';
import type { Machines } from '../machines/machines.js';
import type { Pieces } from '../publish/pieces.js';
import { type Closing, checkNotLastAdmin, closeAccount, finishAccount } from './closing.js';

/** How many resources of each kind an account owns, and its balance. */
export type Belongings = Record<'sites' | 'machines' | 'snapshots' | 'images' | 'domains' | 'keys', number> & {
  balance: bigint;
};

export interface Deletion {
  /**
   * Returns what a deletion would remove. Throws if `delete` would fail anyway, so that the user is not asked to
   * confirm first.
   */
  foresee(accountId: string): Promise<Belongings>;
  /**
   * Deletes the account, and resolves once everything is removed. It cannot be cancelled: a deletion that has begun is
   * always finished, by `sweep` if necessary.
   */
  delete(closing: Closing): Promise<void>;
  /** Finishes deletions that a crash or a failure interrupted. */
  sweep(signal: AbortSignal): Promise<void>;
}

interface Options {
  db: Db;
  changes: Changes;
  locks: Locks;
  adminKeys: Pick<AdminKeys, 'fingerprints'>;
  controls: AppControls;
  machines: Machines;
  pieces: Pieces;
  log: Logger;
}

const lockOf = (accountId: string): string => `delete ${accountId}`;

/** Creates the service that deletes an account and everything that it owns. */
export function createDeletion({ db, changes, locks, adminKeys, controls, machines, pieces, log }: Options): Deletion {
  /**
   * Removes every item, carrying on after a failure and then throwing the first one. An item that is already gone is
   * not a failure.
   */
  async function removeEach<T>(things: T[], remove: (thing: T) => Promise<unknown>, signal?: AbortSignal) {
    const failures: unknown[] = [];
    for (const thing of things) {
      signal?.throwIfAborted();
      await remove(thing).catch((error: unknown) => errorCode(error) === 'not_found' || failures.push(error));
    }
    if (failures.length > 0) throw failures[0];
  }

  /** Deletes the account's images. An image file is removed only if no other account has imported the same contents. */
  async function removeImages(accountId: string, underDisks: string[]): Promise<void> {
    const imported = await db.deleteFrom('images').where('owner_id', '=', accountId).returning('hash').execute();
    const hashes = [...underDisks, ...imported.map(({ hash }) => hash)];
    if (hashes.length === 0) return;
    const garbage = await machines.housekeeping.garbage();
    await machines.housekeeping.remove(
      garbage.filter(({ path }) => hashes.some((hash) => basename(path).startsWith(hash))),
    );
  }

  /**
   * Removes everything that the account owns. Each step is idempotent, and the remaining rows record what is left to
   * do.
   */
  async function empty(accountId: string, signal?: AbortSignal): Promise<void> {
    const disks = (table: 'machines' | 'snapshots') =>
      db.selectFrom(table).select(['id', 'image', 'kit']).where('owner_id', '=', accountId).execute();
    const apps = db.selectFrom('apps').selectAll().where('owner_id', '=', accountId).where('parent_id', 'is', null);
    await removeEach(await apps.execute(), controls.remove, signal);
    const [own, snapshots] = [await disks('machines'), await disks('snapshots')];
    await removeEach(own, ({ id }) => machines.lifecycle.remove(id), signal);
    await removeEach(snapshots, ({ id }) => machines.snapshots.remove(id), signal);
    await removeImages(
      accountId,
      [...own, ...snapshots].flatMap(({ image, kit }) => (image === kit ? [] : [image])),
    );
    await db
      .updateTable('pieces')
      .set({ touched_at: new Date(0) })
      .where('account_id', '=', accountId)
      .execute();
    await pieces.sweep();
    await db.transaction().execute((trx) => finishAccount(trx, accountId));
    await changes.settle('account', accountId);
  }

  const complain = (error: unknown, accountId: string): void =>
    log.warn({ err: error, accountId }, 'could not finish deleting an account; trying again');

  return {
    async foresee(accountId) {
      await checkNotLastAdmin(db, accountId, adminKeys);
      const count = (table: string, which = 'true', column = 'owner_id') =>
        sql<number>`(select count(*)::int from ${sql.table(table)} where ${sql.ref(column)} = ${accountId} and ${sql.raw(which)})`;
      const { balance, ...counts } = await db
        .selectNoFrom([
          count('apps', 'parent_id is null').as('sites'),
          count('machines', 'name is not null').as('machines'),
          count('snapshots').as('snapshots'),
          count('images').as('images'),
          count('domains').as('domains'),
          count('keys', 'true', 'account_id').as('keys'),
          db.selectFrom('balances').select('balance').where('account_id', '=', accountId).as('balance'),
        ])
        .executeTakeFirstOrThrow();
      return { ...counts, balance: BigInt(balance ?? 0) };
    },
    delete: (closing) =>
      locks.hold(lockOf(closing.accountId), {}, async () => {
        await db.transaction().execute((trx) => closeAccount(trx, closing, adminKeys));
        await changes.settle('account', closing.accountId);
        await empty(closing.accountId).catch((error: unknown) => {
          complain(error, closing.accountId);
          throw new BerthError({
            code: 'unfinished',
            message: 'The account is closed, but some of its resources could not be removed yet.',
            fix: 'There is nothing to do: the server tries again every minute.',
          });
        });
      }),
    async sweep(signal) {
      const unfinished = db.selectFrom('accounts').select('id').where('deleted_at', 'is not', null);
      for (const { id } of await unfinished.where('emptied_at', 'is', null).execute()) {
        await locks
          .ifFree(lockOf(id), () => empty(id, signal))
          .catch((error: unknown) => signal.aborted || complain(error, id));
      }
    },
  };
}
