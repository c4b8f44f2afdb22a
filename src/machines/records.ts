import { type Insertable, type Selectable, sql, type Updateable } from 'kysely';
import type { Caller } from '../accounts/caller.js';
import { checkAvailable, claimName, holdName, isName, notYours } from '../apps/names.js';
import type { Changes } from '../db/changes.js';
import type { Db, Tables } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Size } from './drivers/driver.js';
import { friendlyName } from './friendly-name.js';
import { cannotShrink, type Sizes, sizeColumns, sizeOf } from './sizes.js';
import { checkRoom, checkRoomForApp } from './tiers.js';

const NAME_TRIES = 10;

export type Machine = Selectable<Tables['machines']>;
export type NewMachine = Omit<
  Insertable<Tables['machines']>,
  'name' | 'hold_name' | 'owner_id' | 'fingerprint' | 'wanted'
>;

/** The name for a new machine: a string, undefined to generate one, or null for an unnamed throwaway machine. */
export type WantedName = string | undefined | null;

/** Reads and writes the database rows of machines. */
export interface MachineRecords {
  /**
   * Finds a machine by name. Another account's machine is found only if the caller has a grant for it. A deploy key
   * finds none.
   */
  find(caller: Caller, name: string): Promise<Machine | undefined>;
  get(caller: Caller, name: string): Promise<Machine>;
  reload(id: string): Promise<Machine>;
  /** Lists the caller's named machines and those whose ids are in `shared`. With no caller, lists every machine. */
  list(caller?: Caller, shared?: string[]): Promise<Machine[]>;
  /** Throws now if `insert` would fail on the name or the quota, so that the user does not wait for nothing. */
  foresee(caller: Caller, name: WantedName, size: Size): Promise<void>;
  insert(caller: Caller, name: WantedName, machine: NewMachine): Promise<Machine>;
  /**
   * Inserts an ephemeral machine. An app counts against its tier as its largest machine for each replica, and builds do
   * not count.
   */
  insertBorrowed(owner: Pick<Caller, 'accountId' | 'fingerprint'>, machine: NewMachine): Promise<Machine>;
  update(id: string, changed: Updateable<Tables['machines']>): Promise<Machine>;
  rename(caller: Caller, id: string, name: string): Promise<Machine>;
  resize(id: string, wanted: Partial<Size>): Promise<Machine>;
  /** Deletes the row, and resolves to the time until which the name stays reserved, if it does. */
  delete(id: string): Promise<Date | undefined>;
}

export const hostnameOf = ({ name, purpose }: Machine): string => name ?? (purpose === 'own' ? 'run' : purpose);

export function machineRemoved(): BerthError {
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
  changes: Changes;
  sizes: Sizes;
  limits: Limits;
}): MachineRecords {
  const all = db.selectFrom('machines').selectAll();
  const reachable = ({ accountId, grant, onlyApp }: Caller, shared = grant ? [grant.id] : []) =>
    all.where(sql<boolean>`(owner_id = ${accountId} or id = any(${shared})) and name is not null and ${!onlyApp}`);
  const locked = (trx: Db, id: string) =>
    trx.selectFrom('machines').selectAll().where('id', '=', id).forUpdate().executeTakeFirstOrThrow(machineRemoved);
  const set = (trx: Db, id: string, changed: Updateable<Tables['machines']>) =>
    trx
      .updateTable('machines')
      .set(changed)
      .where('id', '=', id)
      .returningAll()
      .executeTakeFirstOrThrow(machineRemoved);
  const find = async (caller: Caller, name: string): Promise<Machine | undefined> =>
    isName(name) ? reachable(caller).where('name', '=', name).executeTakeFirst() : undefined;

  async function change<T>(id: string, work: (trx: Db) => Promise<T>): Promise<T> {
    const result = await db.transaction().execute(work);
    await changes.settle('machine', id);
    return result;
  }

  async function letGo(trx: Db, { name, hold_name }: Machine): Promise<Date | undefined> {
    if (name && hold_name) return holdName(trx, name, limits);
    if (name) await trx.deleteFrom('names').where('name', '=', name).execute();
    return undefined;
  }

  function insertAs(caller: Caller, name: string | null, machine: NewMachine): Promise<Machine> {
    return change(machine.id, async (trx) => {
      const { cpus, memory_mib, disk_mib } = machine;
      await checkRoom(trx, caller.accountId, { machines: 1, cpus, memory_mib, disk_mib });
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
      throw await notYours(db, name, caller, 'machine');
    },
    reload: (id) => all.where('id', '=', id).executeTakeFirstOrThrow(machineRemoved),
    list: (caller, shared) => (caller ? reachable(caller, shared) : all).orderBy('name').execute(),
    async foresee(caller, name, size) {
      if (typeof name === 'string') await checkAvailable(db, name, caller, limits);
      await checkRoom(db, caller.accountId, { machines: 1, ...sizeColumns(size) });
    },
    async insert(caller, name, machine) {
      for (let tries = 0; ; tries++) {
        try {
          return await insertAs(caller, name === undefined ? friendlyName(tries) : name, machine);
        } catch (error) {
          const clash = error instanceof BerthError && ['name_taken', 'exists'].includes(error.code);
          if (!clash || name !== undefined || tries === NAME_TRIES) throw error;
        }
      }
    },
    insertBorrowed: ({ accountId, fingerprint }, machine) =>
      db.transaction().execute(async (trx) => {
        if (machine.purpose === 'app') await checkRoomForApp(trx, accountId, machine);
        const row = { ...machine, owner_id: accountId, fingerprint, hold_name: false, wanted: 'running' } as const;
        return trx.insertInto('machines').values(row).returningAll().executeTakeFirstOrThrow();
      }),
    update: (id, changed) => change(id, (trx) => set(trx, id, changed)),
    rename: (caller, id, name) =>
      change(id, async (trx) => {
        await claimName(trx, name, caller, limits);
        const before = await locked(trx, id);
        const after = await set(trx, id, { name, hold_name: true });
        await letGo(trx, before);
        return after;
      }),
    resize: (id, wanted) =>
      change(id, async (trx) => {
        const before = await trx
          .selectFrom('machines')
          .selectAll()
          .where('id', '=', id)
          .executeTakeFirstOrThrow(machineRemoved);
        const after = sizeColumns(sizes.resized(wanted, sizeOf(before)));
        if (after.disk_mib < before.disk_mib) throw cannotShrink(before.disk_mib);
        const more = (what: keyof typeof after): number => after[what] - before[what];
        await checkRoom(trx, before.owner_id, {
          cpus: more('cpus'),
          memory_mib: more('memory_mib'),
          disk_mib: more('disk_mib'),
        });
        return set(trx, id, after);
      }),
    delete: (id) =>
      change(id, async (trx) => {
        const gone = await trx.deleteFrom('machines').where('id', '=', id).returningAll().executeTakeFirst();
        return gone && letGo(trx, gone);
      }),
  };
}
