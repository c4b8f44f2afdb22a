import { randomUUID } from 'node:crypto';
import type { Selectable } from 'kysely';
import type { Caller } from '../../core/accounts/caller.js';
import { checkName } from '../../core/apps/names.js';
import { checkTierQuota } from '../../core/quotas/tiers.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { isUniqueViolation } from '../../storage/db/database.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { Disks } from '../disks/disks.js';
import type { Machine } from '../records/machine-records.js';
import type { DiskSource } from './create-machine.js';
import type { MachineLifecycle } from './lifecycle.js';

/** Each snapshot counts against the quota as at least this much, which limits how many there can be. */
const MIN_COUNTED_MIB = 64;

export type Snapshot = Selectable<Tables['snapshots']>;

/** Copies of machines' disks. They belong to the account, and outlive the machines they came from. */
export interface Snapshots {
  create(caller: Caller, machine: Machine, name: string, signal: AbortSignal): Promise<Snapshot>;
  list(caller: Caller): Promise<Snapshot[]>;
  get(caller: Caller, name: string): Promise<Snapshot>;
  asSource(snapshot: Snapshot): DiskSource;
  remove(id: string): Promise<void>;
  /** Returns the ids of the snapshots that a previous server process left half created or half removed. */
  unfinished(): Promise<string[]>;
}

function notFound(name: string): BerthError {
  return new BerthError({
    code: 'not_found',
    message: `You have no snapshot named ${quoted(name)}.`,
    fix: 'To list them',
    command: 'snapshot ls',
  });
}

export function createSnapshots({
  db,
  disks,
  lifecycle,
}: {
  db: Db;
  disks: Disks;
  lifecycle: MachineLifecycle;
}): Snapshots {
  const locks = createKeyedQueue();
  const ready = db.selectFrom('snapshots').selectAll().where('ready', '=', true);
  const setReady = (id: string, isReady: boolean) =>
    db.updateTable('snapshots').set({ ready: isReady }).where('id', '=', id).returningAll();

  function remove(id: string): Promise<void> {
    return locks.run(id, async () => {
      await setReady(id, false).execute();
      await disks.remove(id);
      await db.deleteFrom('snapshots').where('id', '=', id).execute();
    });
  }

  /**
   * Returns the size that a snapshot counts as against the disk quota. On a cluster that is the disk's full size. The
   * cluster reports only the blocks that a snapshot does not share with its machine, which start at zero but can grow
   * to the whole disk.
   */
  async function countedMib({ runtime, disk_mib }: Machine, id: string): Promise<number> {
    return runtime === 'incus' ? disk_mib : Math.max(MIN_COUNTED_MIB, await disks.usedMib(id));
  }

  async function reserve(caller: Caller, machine: Machine, name: string): Promise<string> {
    const { runtime, image, image_name, kit, cpus, memory_mib, disk_mib, env } = machine;
    const row = { id: randomUUID(), owner_id: caller.accountId, name, machine_name: machine.name ?? '' };
    const usedMib = await countedMib(machine, machine.id);
    try {
      await db.transaction().execute(async (trx) => {
        await checkTierQuota(trx, caller.accountId, { disk_mib: usedMib });
        await trx
          .insertInto('snapshots')
          .values({ ...row, runtime, image, image_name, kit, cpus, memory_mib, disk_mib, env, used_mib: usedMib })
          .execute();
      });
      return row.id;
    } catch (error) {
      if (!isUniqueViolation(error)) throw error;
      throw new BerthError({
        code: 'exists',
        message: `You already have a snapshot named '${name}'.`,
        fix: 'Choose another name.',
      });
    }
  }

  return {
    remove,
    list: (caller) => ready.where('owner_id', '=', caller.accountId).orderBy('created_at', 'desc').execute(),
    get: (caller, name) =>
      ready
        .where('owner_id', '=', caller.accountId)
        .where('name', '=', name)
        .executeTakeFirstOrThrow(() => notFound(name)),
    async create(caller, machine, name, signal) {
      checkName(name);
      const id = await reserve(caller, machine, name);
      try {
        await disks.forRuntime(machine.runtime).create(id);
        await lifecycle.asSource(machine).copyTo(id, signal);
        const copied = setReady(id, true).set({ used_mib: await countedMib(machine, id) });
        return await copied.executeTakeFirstOrThrow();
      } catch (error) {
        await remove(id);
        throw error;
      }
    },
    asSource: (snapshot) => ({
      ...snapshot,
      copyTo: (to, signal) =>
        locks.run(snapshot.id, async () => {
          await ready.where('id', '=', snapshot.id).executeTakeFirstOrThrow(() => notFound(snapshot.name));
          await disks.forRuntime(snapshot.runtime).copyDisk(snapshot.id, to, signal);
        }),
    }),
    unfinished: async () =>
      (await db.selectFrom('snapshots').select('id').where('ready', '=', false).execute()).map(({ id }) => id),
  };
}
