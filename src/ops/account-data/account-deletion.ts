import { basename } from 'node:path';
import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { AdminKeys } from '../../core/accounts/admin-keys.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import type { ResumableUploads } from '../../deploy/publish/resumable-uploads.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import type { MachineHost, UserMachines } from '../../machines/index.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import {
  checkNotLastAdmin,
  closeAccount,
  type DeletionRequest,
  finishAccountDeletion,
} from './deletion-transactions.js';

/** How many resources of each kind an account owns, and its balance. */
export type AccountResources = Record<'sites' | 'machines' | 'snapshots' | 'images' | 'domains' | 'keys', number> & {
  balance: bigint;
};

export interface AccountDeletion {
  /**
   * Returns what a deletion would remove. Throws if the account is the only administrator, so that the user is not
   * asked to confirm a deletion that would then be refused.
   */
  preview(accountId: string): Promise<AccountResources>;
  /**
   * Deletes the account, and resolves once everything is removed. It cannot be cancelled: a deletion that has begun is
   * always finished, by `sweep` if necessary.
   */
  delete(request: DeletionRequest): Promise<void>;
  /** Finishes deletions that a crash or a failure interrupted. */
  sweep(signal: AbortSignal): Promise<void>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  locks: Locks;
  adminKeys: Pick<AdminKeys, 'fingerprints'>;
  appControls: AppControls;
  machines: UserMachines;
  machineHost: MachineHost;
  resumableUploads: ResumableUploads;
  log: Logger;
}

const lockName = (accountId: string): string => `delete ${accountId}`;

/** Creates the service that deletes an account and everything that it owns. */
export function createAccountDeletion({
  db,
  changes,
  locks,
  adminKeys,
  appControls,
  machines,
  machineHost,
  resumableUploads,
  log,
}: Options): AccountDeletion {
  /**
   * Removes every item, carrying on after a failure and then throwing the first one. An item that is already gone is
   * not a failure.
   */
  async function removeEach<T>(items: T[], remove: (item: T) => Promise<unknown>, signal?: AbortSignal) {
    const failures: unknown[] = [];
    for (const item of items) {
      signal?.throwIfAborted();
      await remove(item).catch((error: unknown) => errorCode(error) === 'not_found' || failures.push(error));
    }
    if (failures.length > 0) throw failures[0];
  }

  /**
   * Deletes the account's imported images, and the files of those and of `diskImages`, the custom images that its
   * machines and snapshots were based on. A file is kept if something else still uses it, such as another account's
   * import of the same contents.
   */
  async function removeImages(accountId: string, diskImages: string[]): Promise<void> {
    const imported = await db.deleteFrom('images').where('owner_id', '=', accountId).returning('hash').execute();
    const hashes = [...diskImages, ...imported.map(({ hash }) => hash)];
    if (hashes.length === 0) return;
    const garbage = await machineHost.maintenance.findGarbage();
    await machineHost.maintenance.remove(
      garbage.filter(({ path }) => hashes.some((hash) => basename(path).startsWith(hash))),
    );
  }

  /**
   * Removes everything that the account owns. Each step is idempotent, and the remaining rows record what is left to
   * do.
   */
  async function removeResources(accountId: string, signal?: AbortSignal): Promise<void> {
    const disks = (table: 'machines' | 'snapshots') =>
      db.selectFrom(table).select(['id', 'image', 'kit']).where('owner_id', '=', accountId).execute();
    const apps = db.selectFrom('apps').selectAll().where('owner_id', '=', accountId).where('parent_id', 'is', null);
    await removeEach(await apps.execute(), appControls.remove, signal);
    const [ownedMachines, snapshots] = [await disks('machines'), await disks('snapshots')];
    await removeEach(ownedMachines, ({ id }) => machines.lifecycle.remove(id), signal);
    await removeEach(snapshots, ({ id }) => machines.snapshots.remove(id), signal);
    await removeImages(
      accountId,
      [...ownedMachines, ...snapshots].flatMap(({ image, kit }) => (image === kit ? [] : [image])),
    );
    // Backdate the account's unfinished uploads, so that the sweep below deletes them as expired.
    await db
      .updateTable('pieces')
      .set({ touched_at: new Date(0) })
      .where('account_id', '=', accountId)
      .execute();
    await resumableUploads.sweep();
    await db.transaction().execute((trx) => finishAccountDeletion(trx, accountId));
    await changes.propagate('account', accountId);
  }

  const logFailure = (error: unknown, accountId: string): void =>
    log.warn({ err: error, accountId }, 'could not finish deleting an account; trying again');

  return {
    async preview(accountId) {
      await checkNotLastAdmin(db, accountId, adminKeys);
      const count = (table: string, condition = 'true', column = 'owner_id') =>
        sql<number>`(select count(*)::int from ${sql.table(table)} where ${sql.ref(column)} = ${accountId} and ${sql.raw(condition)})`;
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
    delete: (request) =>
      locks.withLock(lockName(request.accountId), {}, async () => {
        await db.transaction().execute((trx) => closeAccount(trx, request, adminKeys));
        await changes.propagate('account', request.accountId);
        await removeResources(request.accountId).catch((error: unknown) => {
          logFailure(error, request.accountId);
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
          .tryWithLock(lockName(id), () => removeResources(id, signal))
          .catch((error: unknown) => signal.aborted || logFailure(error, id));
      }
    },
  };
}
