import { type Selectable, sql } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import { type App, appRemovedError } from './apps.js';

const INTERRUPTED_MESSAGE = 'The deploy was cut off.';

export type Release = Selectable<Tables['releases']>;

/**
 * A release that is being deployed. `generation` is the app's counter of deploys and rollbacks when this deploy began.
 * If the counter has changed since, the release must not go live.
 */
export interface ReleaseAttempt {
  release: Release;
  generation: number;
}

/** The columns that a deploy fills in when its release goes live. */
export type ReleaseContents = Partial<
  Pick<Release, 'manifest' | 'files' | 'bytes' | 'built' | 'bundle' | 'image' | 'spec' | 'proxy'>
>;

/** Records each app's releases, and which of them is live. */
export interface Releases {
  /** Lists an app's releases, newest first. */
  list(appId: string, limit: number): Promise<Release[]>;
  find(appId: string, number: number | null): Promise<Release | undefined>;
  /** The newest release of each app that has one. */
  newest(appIds: string[]): Promise<Map<string, Release>>;
  /** The live release of each app that has one. */
  live(appIds: string[]): Promise<Map<string, Release>>;
  /**
   * Records a new release as deploying, and marks the app's earlier unfinished releases as failed. The caller must hold
   * the app's deploy lock.
   */
  begin(
    source: Pick<Release, 'app_id' | 'commit' | 'branch' | 'dir' | 'subject' | 'fingerprint' | 'env' | 'cause'>,
  ): Promise<ReleaseAttempt>;
  /**
   * Makes the release live. Throws if the app has been rolled back, or another deploy has started, since this deploy
   * began.
   */
  goLive(attempt: ReleaseAttempt, contents: ReleaseContents): Promise<Release>;
  fail(attempt: ReleaseAttempt, reason: string): Promise<void>;
  /**
   * Finds the release to roll back to: release `number`, or by default the last successful one before the live release.
   * Throws if there is no such successful release.
   */
  rollBackTarget(app: App, number: number | undefined): Promise<Release>;
  rollBack(app: App, number: number): Promise<void>;
  /** Clears the app's stopped flag. Throws unless release `number` is still the live one. */
  confirmLive(appId: string, number: number): Promise<void>;
  deployingAppIds(): Promise<string[]>;
  /** Marks an app's unfinished releases as failed. The caller must hold the app's deploy lock. */
  failUnfinished(appId: string): Promise<void>;
}

export function createReleases({ db, changes }: { db: Db; changes: ChangeFeed }): Releases {
  const releasesOf = (from: Db, appId: string) => from.selectFrom('releases').selectAll().where('app_id', '=', appId);
  const unfinished = (from: Db, appId: string) =>
    from.updateTable('releases').where('app_id', '=', appId).where('state', '=', 'deploying');
  const nextGeneration = (trx: Db, appId: string, rolledBack: boolean | undefined) =>
    trx
      .updateTable('apps')
      .set({ generation: sql`generation + 1`, rolled_back: rolledBack })
      .where('id', '=', appId)
      .returning('generation')
      .executeTakeFirstOrThrow(appRemovedError);

  async function failUnfinished(appId: string, from: Db = db): Promise<void> {
    await unfinished(from, appId).set({ state: 'failed', error: INTERRUPTED_MESSAGE }).execute();
  }

  function rollBackTarget(app: App, number: number | undefined, from: Db = db): Promise<Release> {
    const ready = releasesOf(from, app.id).where('state', '=', 'ready').orderBy('number', 'desc').limit(1);
    const target =
      number === undefined ? ready.where('number', '<', app.live_release ?? 0) : ready.where('number', '=', number);
    return target.executeTakeFirstOrThrow(() => noRollbackTargetError(app, number));
  }

  return {
    failUnfinished,
    list: (appId, limit) => releasesOf(db, appId).orderBy('number', 'desc').limit(limit).execute(),
    find: async (appId, number) =>
      number === null ? undefined : releasesOf(db, appId).where('number', '=', number).executeTakeFirst(),
    async newest(appIds) {
      if (appIds.length === 0) return new Map();
      const all = db.selectFrom('releases').selectAll().where('app_id', 'in', appIds);
      const rows = await all.distinctOn('app_id').orderBy('app_id').orderBy('number', 'desc').execute();
      return new Map(rows.map((row) => [row.app_id, row]));
    },
    async live(appIds) {
      if (appIds.length === 0) return new Map();
      const rows = await db
        .selectFrom('releases')
        .innerJoin('apps', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
        .selectAll('releases')
        .where('app_id', 'in', appIds)
        .execute();
      return new Map(rows.map((row) => [row.app_id, row]));
    },
    begin: (source) =>
      db.transaction().execute(async (trx) => {
        const { generation } = await nextGeneration(trx, source.app_id, source.cause === 'code' ? false : undefined);
        await failUnfinished(source.app_id, trx);
        const number = sql<number>`(select coalesce(max(number), 0) + 1 from releases where app_id = ${source.app_id})`;
        const insert = trx.insertInto('releases').values({ ...source, number, state: 'deploying' });
        return { release: await insert.returningAll().executeTakeFirstOrThrow(), generation };
      }),
    async goLive({ release: { app_id: appId, number }, generation }, contents) {
      const release = await db.transaction().execute(async (trx) => {
        const current = trx.updateTable('apps').where('id', '=', appId).where('generation', '=', generation);
        await current
          .set({ live_release: number, stopped: false })
          .returning('id')
          .executeTakeFirstOrThrow(overtakenError);
        return unfinished(trx, appId)
          .where('number', '=', number)
          .set({ ...contents, state: 'ready' })
          .returningAll()
          .executeTakeFirstOrThrow(overtakenError);
      });
      await changes.propagate('app', appId);
      return release;
    },
    async fail({ release }, reason) {
      await unfinished(db, release.app_id)
        .where('number', '=', release.number)
        .set({ state: 'failed', error: reason })
        .execute();
    },
    rollBackTarget,
    async rollBack(app, number) {
      await db.transaction().execute(async (trx) => {
        await nextGeneration(trx, app.id, true);
        await rollBackTarget(app, number, trx);
        await trx.updateTable('apps').set({ live_release: number, stopped: false }).where('id', '=', app.id).execute();
      });
      await changes.propagate('app', app.id);
    },
    async confirmLive(appId, number) {
      const current = db.updateTable('apps').where('id', '=', appId).where('live_release', '=', number);
      await current.set({ stopped: false }).returning('id').executeTakeFirstOrThrow(overtakenError);
    },
    async deployingAppIds() {
      const rows = await db.selectFrom('releases').select('app_id').where('state', '=', 'deploying').execute();
      return rows.map((row) => row.app_id);
    },
  };
}

/** The error for a deploy that lost a race with a rollback, a removal or another deploy. */
export function overtakenError(): BerthError {
  return new BerthError({
    code: 'overtaken',
    message: 'The app was rolled back, removed or deployed again while this deploy ran, so it did not go live.',
    fix: 'To see its status',
    command: 'ls',
  });
}

function noRollbackTargetError({ name }: App, number: number | undefined): BerthError {
  return new BerthError({
    code: 'no_release',
    message:
      number === undefined
        ? `${name} has no earlier release that worked.`
        : `${name} has no working release ${number}.`,
    fix: 'To list its releases',
    command: `releases ${name}`,
  });
}
