import { type Insertable, type Selectable, sql, type Updateable } from 'kysely';
import type { Limits } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import { generateFriendlyName } from '../../core/apps/friendly-name.js';
import { checkNameAvailable, claimName, holdName, isValidName, nameLookupError } from '../../core/apps/names.js';
import { checkTierQuota, checkTierQuotaForApp } from '../../core/quotas/tiers.js';
import { BerthError } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { MachineSize } from '../drivers/driver.js';
import { cannotShrinkError, type MachineSizes, sizeColumns, sizeOf } from './machine-sizes.js';

const MAX_NAME_RETRIES = 10;

export type Machine = Selectable<Tables['machines']>;
export type NewMachine = Omit<
  Insertable<Tables['machines']>,
  'name' | 'hold_name' | 'owner_id' | 'fingerprint' | 'wanted'
>;

/** The name for a new machine: a string, undefined to generate one, or null for an unnamed throwaway machine. */
export type RequestedMachineName = string | undefined | null;

/** Reads and writes the database rows of machines. */
export interface MachineRecords {
  /**
   * Finds one of the caller's machines by name. Another account's machine is found only if `caller.grant` gives this
   * command access to it. A deploy key finds none.
   */
  find(caller: Caller, name: string): Promise<Machine | undefined>;
  get(caller: Caller, name: string): Promise<Machine>;
  reload(id: string): Promise<Machine>;
  /** Lists the caller's named machines and those whose ids are in `shared`. With no caller, lists every machine. */
  list(caller?: Caller, shared?: string[]): Promise<Machine[]>;
  /**
   * Throws if `insert` would fail because of the name or the quota, so that the user finds out before the slow steps of
   * creating a machine.
   */
  checkCanInsert(caller: Caller, name: RequestedMachineName, size: MachineSize): Promise<void>;
  insert(caller: Caller, name: RequestedMachineName, machine: NewMachine): Promise<Machine>;
  /**
   * Inserts the row of a build or app machine. Against its owner's quota, an app counts as the size of its largest
   * machine times its number of replicas. Build machines do not count.
   */
  insertEphemeral(owner: Pick<Caller, 'accountId' | 'fingerprint'>, machine: NewMachine): Promise<Machine>;
  update(id: string, changed: Updateable<Tables['machines']>): Promise<Machine>;
  rename(caller: Caller, id: string, name: string): Promise<Machine>;
  resize(id: string, wanted: Partial<MachineSize>): Promise<Machine>;
  /**
   * Deletes the row. Resolves to the time until which the machine's name stays reserved, or undefined if the name is
   * free at once.
   */
  delete(id: string): Promise<Date | undefined>;
}

export const hostnameOf = ({ name, purpose }: Machine): string => name ?? (purpose === 'own' ? 'run' : purpose);

export function machineRemovedError(): BerthError {
  return new BerthError({
    code: 'not_found',
    message: 'The machine has just been removed.',
    fix: 'To see yours',
    command: 'ls',
  });
}

export function createMachineRecords({
  db,
  changes,
  sizes,
  limits,
}: {
  db: Db;
  changes: ChangeFeed;
  sizes: MachineSizes;
  limits: Limits;
}): MachineRecords {
  const all = db.selectFrom('machines').selectAll();
  const visibleTo = ({ accountId, grant, onlyApp }: Caller, shared = grant ? [grant.id] : []) =>
    all.where(sql<boolean>`(owner_id = ${accountId} or id = any(${shared})) and name is not null and ${!onlyApp}`);
  const selectForUpdate = (trx: Db, id: string) =>
    trx
      .selectFrom('machines')
      .selectAll()
      .where('id', '=', id)
      .forUpdate()
      .executeTakeFirstOrThrow(machineRemovedError);
  const updateRow = (trx: Db, id: string, changed: Updateable<Tables['machines']>) =>
    trx
      .updateTable('machines')
      .set(changed)
      .where('id', '=', id)
      .returningAll()
      .executeTakeFirstOrThrow(machineRemovedError);
  const find = async (caller: Caller, name: string): Promise<Machine | undefined> =>
    isValidName(name) ? visibleTo(caller).where('name', '=', name).executeTakeFirst() : undefined;

  async function transactAndNotify<T>(id: string, work: (trx: Db) => Promise<T>): Promise<T> {
    const result = await db.transaction().execute(work);
    await changes.propagate('machine', id);
    return result;
  }

  async function releaseName(trx: Db, { name, hold_name }: Machine): Promise<Date | undefined> {
    if (name && hold_name) return holdName(trx, name, limits);
    if (name) await trx.deleteFrom('names').where('name', '=', name).execute();
    return undefined;
  }

  function insertAs(caller: Caller, name: string | null, machine: NewMachine): Promise<Machine> {
    return transactAndNotify(machine.id, async (trx) => {
      const { cpus, memory_mib, disk_mib } = machine;
      await checkTierQuota(trx, caller.accountId, { machines: 1, cpus, memory_mib, disk_mib });
      const wasHeld = name !== null && (await claimName(trx, name, caller, limits));
      const owner = { owner_id: caller.accountId, fingerprint: caller.fingerprint };
      const row = { ...machine, ...owner, name, hold_name: wasHeld, wanted: 'creating' } as const;
      return trx.insertInto('machines').values(row).returningAll().executeTakeFirstOrThrow();
    });
  }

  return {
    find,
    async get(caller, name) {
      const machine = await find(caller, name);
      if (machine) return machine;
      throw await nameLookupError(db, name, caller, 'machine');
    },
    reload: (id) => all.where('id', '=', id).executeTakeFirstOrThrow(machineRemovedError),
    list: (caller, shared) => (caller ? visibleTo(caller, shared) : all).orderBy('name').execute(),
    async checkCanInsert(caller, name, size) {
      if (typeof name === 'string') await checkNameAvailable(db, name, caller, limits);
      await checkTierQuota(db, caller.accountId, { machines: 1, ...sizeColumns(size) });
    },
    async insert(caller, name, machine) {
      for (let attempt = 0; ; attempt++) {
        try {
          return await insertAs(caller, name === undefined ? generateFriendlyName(attempt) : name, machine);
        } catch (error) {
          const clash = error instanceof BerthError && ['name_taken', 'exists'].includes(error.code);
          if (!clash || name !== undefined || attempt === MAX_NAME_RETRIES) throw error;
        }
      }
    },
    insertEphemeral: ({ accountId, fingerprint }, machine) =>
      db.transaction().execute(async (trx) => {
        if (machine.purpose === 'app') await checkTierQuotaForApp(trx, accountId, machine);
        const row = { ...machine, owner_id: accountId, fingerprint, hold_name: false, wanted: 'running' } as const;
        return trx.insertInto('machines').values(row).returningAll().executeTakeFirstOrThrow();
      }),
    update: (id, changed) => transactAndNotify(id, (trx) => updateRow(trx, id, changed)),
    rename: (caller, id, name) =>
      transactAndNotify(id, async (trx) => {
        await claimName(trx, name, caller, limits);
        const before = await selectForUpdate(trx, id);
        const after = await updateRow(trx, id, { name, hold_name: true });
        await releaseName(trx, before);
        return after;
      }),
    resize: (id, wanted) =>
      transactAndNotify(id, async (trx) => {
        const before = await trx
          .selectFrom('machines')
          .selectAll()
          .where('id', '=', id)
          .executeTakeFirstOrThrow(machineRemovedError);
        const after = sizeColumns(sizes.resolve(wanted, sizeOf(before)));
        if (after.disk_mib < before.disk_mib) throw cannotShrinkError(before.disk_mib);
        const increase = (column: keyof typeof after): number => after[column] - before[column];
        await checkTierQuota(trx, before.owner_id, {
          cpus: increase('cpus'),
          memory_mib: increase('memory_mib'),
          disk_mib: increase('disk_mib'),
        });
        return updateRow(trx, id, after);
      }),
    delete: (id) =>
      transactAndNotify(id, async (trx) => {
        const deleted = await trx.deleteFrom('machines').where('id', '=', id).returningAll().executeTakeFirst();
        return deleted && releaseName(trx, deleted);
      }),
  };
}
