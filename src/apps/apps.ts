import { randomUUID } from 'node:crypto';
import { type Selectable, sql } from 'kysely';
import type { Caller } from '../accounts/caller.js';
import type { Changes } from '../db/changes.js';
import type { Db, Tables } from '../db/schema.js';
import type { Repositories } from '../git/repositories.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { checkAvailable, claimName, holdName, isName, notYours } from './names.js';

export type App = Selectable<Tables['apps']>;
export type Settings = Pick<App, 'branch' | 'dir' | 'spa'>;

/** A repository with no app yet, so that a first push or upload that is refused takes no name. */
export interface Draft {
  id: string;
  /** Makes the app. */
  commit(): Promise<App>;
  /** Removes the repository, unless the app was made. */
  discard(): Promise<void>;
}

export interface Apps {
  /** Someone else's app is not found. */
  find(caller: Caller, name: string): Promise<App | undefined>;
  get(caller: Caller, name: string): Promise<App>;
  /** The app as it is now. */
  reload(id: string): Promise<App>;
  list(caller: Caller): Promise<App[]>;
  draft(caller: Caller, name: string): Promise<Draft>;
  create(caller: Caller, name: string): Promise<App>;
  rename(caller: Caller, app: App, name: string): Promise<App>;
  /** Resolves to the time until which the name is held. */
  remove(app: App): Promise<Date>;
  configure(app: App, settings: Partial<Settings>): Promise<App>;
  /** Sets the deploy branch, unless there is one. */
  adoptBranch(app: App, branch: string): Promise<App>;
  recordRepositorySize(id: string, size: { add: number } | { total: number }): Promise<void>;
}

export function appRemoved(): BerthError {
  return new BerthError({
    code: 'not_found',
    message: 'The app has just been removed.',
    fix: 'To see yours',
    command: 'ls',
  });
}

export function createApps(options: { db: Db; changes: Changes; repositories: Repositories; limits: Limits }): Apps {
  const { db, changes, repositories, limits } = options;
  const byId = (from: Db, id: string) => from.selectFrom('apps').selectAll().where('id', '=', id);
  const update = (from: Db, id: string) => from.updateTable('apps').where('id', '=', id).returningAll();
  const owned = (caller: Caller) => db.selectFrom('apps').selectAll().where('owner_id', '=', caller.accountId);
  const reload = (id: string): Promise<App> => byId(db, id).executeTakeFirstOrThrow(appRemoved);

  async function find(caller: Caller, name: string): Promise<App | undefined> {
    return isName(name) ? owned(caller).where('name', '=', name).executeTakeFirst() : undefined;
  }

  async function change<T>(id: string, work: (trx: Db) => Promise<T>): Promise<T> {
    const result = await db.transaction().execute(work);
    await changes.settle('app', id);
    return result;
  }

  async function draft(caller: Caller, name: string): Promise<Draft> {
    await checkAvailable(db, name, caller, limits);
    const id = randomUUID();
    await repositories.create(id);
    return {
      id,
      commit: () =>
        change(id, async (trx) => {
          await claimName(trx, name, caller, limits);
          return trx
            .insertInto('apps')
            .values({ id, name, owner_id: caller.accountId })
            .returningAll()
            .executeTakeFirstOrThrow();
        }),
      async discard() {
        if (!(await byId(db, id).executeTakeFirst())) await repositories.remove(id);
      },
    };
  }

  return {
    find,
    reload,
    draft,
    async get(caller, name) {
      const app = await find(caller, name);
      if (app) return app;
      throw await notYours(db, name, caller, 'site');
    },
    list: (caller) => owned(caller).orderBy('name').execute(),
    async create(caller, name) {
      const { commit, discard } = await draft(caller, name);
      return commit().finally(discard);
    },
    rename: (caller, { id }, name) =>
      change(id, async (trx) => {
        await claimName(trx, name, caller, limits);
        const before = await byId(trx, id).forUpdate().executeTakeFirstOrThrow(appRemoved);
        await holdName(trx, before.name, limits);
        return update(trx, id).set({ name }).executeTakeFirstOrThrow();
      }),
    async remove({ id }) {
      const heldUntil = await change(id, async (trx) => {
        const gone = await trx
          .deleteFrom('apps')
          .where('id', '=', id)
          .returning('name')
          .executeTakeFirstOrThrow(appRemoved);
        return holdName(trx, gone.name, limits);
      });
      await repositories.remove(id);
      return heldUntil;
    },
    async configure({ id }, settings) {
      const app = await change(id, (trx) => update(trx, id).set(settings).executeTakeFirstOrThrow(appRemoved));
      if (settings.branch) await repositories.setHead(id, settings.branch);
      return app;
    },
    async adoptBranch({ id }, branch) {
      const app = await update(db, id).set({ branch }).where('branch', 'is', null).executeTakeFirst();
      if (app) await repositories.setHead(id, branch);
      return app ?? reload(id);
    },
    async recordRepositorySize(id, size) {
      const bytes = 'add' in size ? sql<string>`repository_bytes + ${size.add}` : String(size.total);
      await update(db, id).set({ repository_bytes: bytes }).execute();
    },
  };
}
