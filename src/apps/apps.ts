import { randomUUID } from 'node:crypto';
import { type Selectable, sql } from 'kysely';
import { ANONYMOUS_ID, type Caller } from '../accounts/caller.js';
import type { Changes } from '../db/changes.js';
import type { Db, Tables } from '../db/schema.js';
import type { ServiceColumns } from '../db/services-schema.js';
import type { Repositories } from '../git/repositories.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { checkRoom, checkRoomForCopies } from '../machines/tiers.js';
import { checkAvailable, claimName, holdName, isName, notYours } from './names.js';
import { isPreviewName, parentNameOf, previewName } from './preview-name.js';

export type App = Selectable<Tables['apps']>;
export type Settings = Pick<
  App,
  | 'branch'
  | 'dir'
  | 'spa'
  | 'previews'
  | 'sleep_after'
  | 'public'
  | 'password'
  | 'viewer'
  | 'labels'
  | 'expires_at'
  | 'claim_hash'
  | 'stopped'
  | 'llm'
  | 'llm_builds'
  | 'llm_previews'
  | 'billed_to'
  | keyof ServiceColumns
>;

/** A repository with no app yet, so that a first push or upload that is refused takes no name. */
export interface Draft {
  id: string;
  /** Makes the app. */
  commit(settings?: Partial<Settings & Pick<App, 'repository_bytes'>>): Promise<App>;
  /** Removes the repository, unless the app was made. */
  discard(): Promise<void>;
}

export interface Apps {
  /** Someone else's app is not found, unless the caller has a grant for it. */
  find(caller: Caller, name: string): Promise<App | undefined>;
  get(caller: Caller, name: string): Promise<App>;
  /** The app as it is now. */
  reload(id: string): Promise<App>;
  /** The caller's own, and those among `shared`. */
  list(caller: Caller, shared: string[]): Promise<App[]>;
  draft(caller: Caller, name: string): Promise<Draft>;
  create(caller: Caller, name: string): Promise<App>;
  rename(caller: Caller, app: App, name: string): Promise<App>;
  /** Its previews go too. Resolves to the time until which the name is held, which a preview's is not. */
  remove(app: App): Promise<Date | undefined>;
  /** Records that it has a volume of at least this size, if its owner's tier has room. */
  growVolume(app: App, mib: number, runtime: NonNullable<App['volume_runtime']>): Promise<App>;
  /** Records how many machines are to run its web process, if its owner's tier has room. */
  scale(app: App, web: number): Promise<void>;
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

/** The id of the repository that it deploys from. */
export function repositoryOf(app: App): string {
  return app.parent_id ?? app.id;
}

export function checkNotPreview(app: App): App {
  if (app.parent_id === null) return app;
  const parent = parentNameOf(app.name);
  throw new BerthError({
    code: 'wrong_kind',
    message: `${app.name} is a preview, which follows a branch of ${parent}.`,
    fix: `Use ${parent} itself for that.`,
  });
}

export function createApps(options: { db: Db; changes: Changes; repositories: Repositories; limits: Limits }): Apps {
  const { db, changes, repositories, limits } = options;
  const byId = (from: Db, id: string) => from.selectFrom('apps').selectAll().where('id', '=', id);
  const update = (from: Db, id: string) => from.updateTable('apps').where('id', '=', id).returningAll();
  const reachable = ({ accountId, grant, onlyApp }: Caller, shared = grant ? [grant.id] : []) =>
    db
      .selectFrom('apps')
      .selectAll()
      .where(sql<boolean>`(owner_id = ${accountId} or id = any(${shared}))`)
      .where(onlyApp ? sql<boolean>`coalesce(parent_id, id) = ${onlyApp.id}` : sql<boolean>`true`);
  const reload = (id: string): Promise<App> => byId(db, id).executeTakeFirstOrThrow(appRemoved);

  async function find(caller: Caller, name: string): Promise<App | undefined> {
    return isName(name) || isPreviewName(name)
      ? reachable(caller).where('name', '=', name).executeTakeFirst()
      : undefined;
  }

  async function change<T>(id: string, work: (trx: Db) => Promise<T>): Promise<T> {
    const result = await db.transaction().execute(work);
    await changes.settle('app', id);
    return result;
  }

  /** For a change that reaches an app's previews. Its row is locked, so that none is made meanwhile. */
  async function changeWithPreviews<T>(
    id: string,
    work: (trx: Db, app: App, previews: App[]) => Promise<T>,
  ): Promise<T> {
    let previews: App[] = [];
    const result = await change(id, async (trx) => {
      const app = await byId(trx, id).forNoKeyUpdate().executeTakeFirstOrThrow(appRemoved);
      previews = await trx.selectFrom('apps').selectAll().where('parent_id', '=', id).execute();
      return work(trx, app, previews);
    });
    for (const preview of previews) await changes.settle('app', preview.id);
    return result;
  }

  async function renamePreviews(trx: Db, previews: App[], parent: string): Promise<void> {
    const taken: string[] = [];
    for (const { id, name: before, branch, owner_id } of previews) {
      const name = previewName(branch ?? '', parent, taken);
      taken.push(name);
      await trx.insertInto('names').values({ name, owner_id }).execute();
      await update(trx, id).set({ name }).execute();
      await trx.deleteFrom('names').where('name', '=', before).execute();
    }
  }

  async function draft(caller: Caller, name: string): Promise<Draft> {
    await checkAvailable(db, name, caller, limits);
    const id = randomUUID();
    await repositories.create(id);
    return {
      id,
      commit: (settings) =>
        change(id, async (trx) => {
          await claimName(trx, name, caller, limits);
          return trx
            .insertInto('apps')
            .values({ ...settings, id, name, owner_id: caller.accountId, billed_to: caller.fingerprint })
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
      throw await notYours(db, name, caller, 'site or app');
    },
    list: (caller, shared) => reachable(caller, shared).orderBy('name').execute(),
    async create(caller, name) {
      const { commit, discard } = await draft(caller, name);
      return commit().finally(discard);
    },
    rename: (caller, app, name) =>
      changeWithPreviews(checkNotPreview(app).id, async (trx, before, previews) => {
        await claimName(trx, name, caller, limits);
        await holdName(trx, before.name, limits);
        await renamePreviews(trx, previews, name);
        return update(trx, app.id).set({ name }).executeTakeFirstOrThrow();
      }),
    async remove({ id }) {
      // It is a marker, and a full disk must not stop a removal.
      await repositories.doom(id).catch(() => {});
      const heldUntil = await changeWithPreviews(id, async (trx, app, previews) => {
        await trx.deleteFrom('apps').where('id', '=', id).execute();
        const holds = app.parent_id === null && app.owner_id !== ANONYMOUS_ID;
        for (const { name } of holds ? previews : [app])
          await trx.deleteFrom('names').where('name', '=', name).execute();
        return holds ? holdName(trx, app.name, limits) : undefined;
      });
      await repositories.remove(id);
      return heldUntil;
    },
    async configure({ id }, settings) {
      const app = await changeWithPreviews(id, async (trx, before) => {
        const {
          dir,
          spa,
          viewer,
          expires_at,
          billed_to,
          llm = before.llm,
          llm_previews: forPreviews = before.llm_previews,
        } = settings;
        const llmChanged = settings.llm !== undefined || settings.llm_previews !== undefined;
        const inherited = { dir, spa, viewer, expires_at, billed_to, llm: llmChanged ? llm && forPreviews : undefined };
        if (Object.values(inherited).some((value) => value !== undefined))
          await trx.updateTable('apps').set(inherited).where('parent_id', '=', id).execute();
        return update(trx, id).set(settings).executeTakeFirstOrThrow();
      });
      if (settings.branch) await repositories.setHead(id, settings.branch);
      return app;
    },
    growVolume: ({ id }, mib, runtime) =>
      db.transaction().execute(async (trx) => {
        const { owner_id: owner, volume_mib: before } = await byId(trx, id)
          .forNoKeyUpdate()
          .executeTakeFirstOrThrow(appRemoved);
        await checkRoom(trx, owner, { disk_mib: mib - before });
        return update(trx, id)
          .set({ volume_mib: Math.max(mib, before), volume_runtime: runtime })
          .executeTakeFirstOrThrow();
      }),
    scale: ({ id }, web) =>
      db.transaction().execute(async (trx) => {
        await checkRoomForCopies(trx, await byId(trx, id).forNoKeyUpdate().executeTakeFirstOrThrow(appRemoved), web);
        await update(trx, id).set({ web }).execute();
      }),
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
