import { randomUUID } from 'node:crypto';
import { type Selectable, sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { ServiceColumns } from '../../storage/db/services-schema.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { ANONYMOUS_ACCOUNT_ID, type Caller } from '../accounts/caller.js';
import { checkTierQuota, checkTierQuotaForReplicas } from '../quotas/tiers.js';
import { checkNameAvailable, claimName, holdName, isValidName, nameLookupError } from './names.js';
import { isPreviewName, parentNameOf, previewName } from './preview-name.js';

export type App = Selectable<Tables['apps']>;
export type AppSettings = Pick<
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

/**
 * An app that is about to be created: its repository exists, but it has no database row yet. This lets a first push or
 * upload be refused without claiming the name.
 */
export interface AppDraft {
  id: string;
  /** Claims the name and creates the app. */
  commit(settings?: Partial<AppSettings & Pick<App, 'repository_bytes'>>): Promise<App>;
  /** Removes the repository, unless `commit` has succeeded. */
  discard(): Promise<void>;
}

/** Looks up, creates, changes and removes sites and apps, which share the `apps` table. */
export interface Apps {
  /**
   * Finds an app by name. Another account's app is found only if `Permissions.grant` has given the caller access to it.
   */
  find(caller: Caller, name: string): Promise<App | undefined>;
  /** Like `find`, but throws if there is no such app. */
  get(caller: Caller, name: string): Promise<App>;
  /** Reads the app's current row. Throws if the app has been removed. */
  reload(id: string): Promise<App>;
  /** Lists the caller's own apps, and those whose ids are in `sharedIds`. */
  list(caller: Caller, sharedIds: string[]): Promise<App[]>;
  draft(caller: Caller, name: string): Promise<AppDraft>;
  create(caller: Caller, name: string): Promise<App>;
  rename(caller: Caller, app: App, name: string): Promise<App>;
  /**
   * Removes the app and its previews. Resolves to the time until which the name stays reserved for its owner, or to
   * undefined for a preview or an anonymous site.
   */
  remove(app: App): Promise<Date | undefined>;
  /**
   * Raises the recorded size of the app's volume to `mib`, and never lowers it. Throws if that would exceed the owner's
   * disk quota.
   */
  growVolume(app: App, mib: number, runtime: NonNullable<App['volume_runtime']>): Promise<App>;
  /** Records the number of web replicas. Throws if they would exceed the quotas of the owner's tier. */
  scale(app: App, web: number): Promise<void>;
  configure(app: App, settings: Partial<AppSettings>): Promise<App>;
  /** Sets the deploy branch, unless the app already has one. */
  setBranchIfUnset(app: App, branch: string): Promise<App>;
  recordRepositorySize(id: string, size: { add: number } | { total: number }): Promise<void>;
}

export function appRemovedError(): BerthError {
  return new BerthError({
    code: 'not_found',
    message: 'The app has just been removed.',
    fix: 'To see yours',
    command: 'ls',
  });
}

/** Returns the id of the repository that the app deploys from. A preview uses its parent's. */
export function repositoryIdOf(app: App): string {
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

export function createApps(options: { db: Db; changes: ChangeFeed; repositories: Repositories; limits: Limits }): Apps {
  const { db, changes, repositories, limits } = options;
  const byId = (from: Db, id: string) => from.selectFrom('apps').selectAll().where('id', '=', id);
  const update = (from: Db, id: string) => from.updateTable('apps').where('id', '=', id).returningAll();
  const visibleApps = ({ accountId, grant, onlyApp }: Caller, sharedIds = grant ? [grant.id] : []) =>
    db
      .selectFrom('apps')
      .selectAll()
      .where(sql<boolean>`(owner_id = ${accountId} or id = any(${sharedIds}))`)
      .where(onlyApp ? sql<boolean>`coalesce(parent_id, id) = ${onlyApp.id}` : sql<boolean>`true`);
  const reload = (id: string): Promise<App> => byId(db, id).executeTakeFirstOrThrow(appRemovedError);

  async function find(caller: Caller, name: string): Promise<App | undefined> {
    return isValidName(name) || isPreviewName(name)
      ? visibleApps(caller).where('name', '=', name).executeTakeFirst()
      : undefined;
  }

  async function commitChange<T>(id: string, work: (trx: Db) => Promise<T>): Promise<T> {
    const result = await db.transaction().execute(work);
    await changes.propagate('app', id);
    return result;
  }

  /**
   * Commits a change that also affects the app's previews. The app's row is locked, so that no preview can be created
   * during the change.
   */
  async function commitChangeWithPreviews<T>(
    id: string,
    work: (trx: Db, app: App, previews: App[]) => Promise<T>,
  ): Promise<T> {
    let previews: App[] = [];
    const result = await commitChange(id, async (trx) => {
      const app = await byId(trx, id).forNoKeyUpdate().executeTakeFirstOrThrow(appRemovedError);
      previews = await trx.selectFrom('apps').selectAll().where('parent_id', '=', id).execute();
      return work(trx, app, previews);
    });
    for (const preview of previews) await changes.propagate('app', preview.id);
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

  async function draft(caller: Caller, name: string): Promise<AppDraft> {
    await checkNameAvailable(db, name, caller, limits);
    const id = randomUUID();
    await repositories.create(id);
    return {
      id,
      commit: (settings) =>
        commitChange(id, async (trx) => {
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
      throw await nameLookupError(db, name, caller, 'site or app');
    },
    list: (caller, sharedIds) => visibleApps(caller, sharedIds).orderBy('name').execute(),
    async create(caller, name) {
      const { commit, discard } = await draft(caller, name);
      return commit().finally(discard);
    },
    rename: (caller, app, name) =>
      commitChangeWithPreviews(checkNotPreview(app).id, async (trx, before, previews) => {
        await claimName(trx, name, caller, limits);
        await holdName(trx, before.name, limits);
        await renamePreviews(trx, previews, name);
        return update(trx, app.id).set({ name }).executeTakeFirstOrThrow();
      }),
    async remove({ id }) {
      // The marker file lets the repository be cleaned up if the server stops partway. Ignore a failure to write it,
      // because a full disk must not prevent a removal.
      await repositories.markForRemoval(id).catch(() => {});
      const heldUntil = await commitChangeWithPreviews(id, async (trx, app, previews) => {
        await trx.deleteFrom('apps').where('id', '=', id).execute();
        const reservesName = app.parent_id === null && app.owner_id !== ANONYMOUS_ACCOUNT_ID;
        for (const { name } of reservesName ? previews : [app])
          await trx.deleteFrom('names').where('name', '=', name).execute();
        return reservesName ? holdName(trx, app.name, limits) : undefined;
      });
      await repositories.remove(id);
      return heldUntil;
    },
    async configure({ id }, settings) {
      const app = await commitChangeWithPreviews(id, async (trx, before) => {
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
          .executeTakeFirstOrThrow(appRemovedError);
        await checkTierQuota(trx, owner, { disk_mib: mib - before });
        return update(trx, id)
          .set({ volume_mib: Math.max(mib, before), volume_runtime: runtime })
          .executeTakeFirstOrThrow();
      }),
    scale: ({ id }, web) =>
      db.transaction().execute(async (trx) => {
        await checkTierQuotaForReplicas(
          trx,
          await byId(trx, id).forNoKeyUpdate().executeTakeFirstOrThrow(appRemovedError),
          web,
        );
        await update(trx, id).set({ web }).execute();
      }),
    async setBranchIfUnset({ id }, branch) {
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
