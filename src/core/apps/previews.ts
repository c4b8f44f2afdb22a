import { randomUUID } from 'node:crypto';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { formatCount } from '../../lib/text/units.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import { type App, appRemovedError } from './apps.js';
import { previewName } from './preview-name.js';

const SLEEP_AFTER_SECONDS = 900;

/**
 * Manages branch previews. A preview is an app with no repository of its own, which deploys one branch of its parent's
 * repository.
 */
export interface Previews {
  list(parent: App): Promise<App[]>;
  /** Returns the branch's preview, creating it if needed. A new preview is private and has no environment variables. */
  ensure(parent: App, branch: string): Promise<App>;
}

export function createPreviews({ db, changes, limits }: { db: Db; changes: ChangeFeed; limits: Limits }): Previews {
  const previewsOf = (from: Db, id: string): Promise<App[]> =>
    from.selectFrom('apps').selectAll().where('parent_id', '=', id).orderBy('name').execute();

  async function ensure(trx: Db, parentId: string, branch: string): Promise<App> {
    const parent = await trx
      .selectFrom('apps')
      .selectAll()
      .where('id', '=', parentId)
      .forNoKeyUpdate()
      .executeTakeFirstOrThrow(appRemovedError);
    const siblings = await previewsOf(trx, parent.id);
    const { dir, spa, viewer, expires_at, takedown, owner_id, billed_to } = parent;
    const existing = siblings.find((each) => each.branch === branch);
    if (existing) return existing;
    if (siblings.length >= limits.previews) {
      const message = `${parent.name} has ${formatCount(limits.previews, 'preview')}, which is the limit.`;
      throw new BerthError({
        code: 'limit',
        message,
        fix: 'Delete a branch, or remove its preview',
        command: `rm ${siblings[0]?.name}`,
      });
    }
    const name = previewName(
      branch,
      parent.name,
      siblings.map((each) => each.name),
    );
    await trx.insertInto('names').values({ name, owner_id }).execute();
    const row = {
      id: randomUUID(),
      name,
      owner_id,
      parent_id: parent.id,
      branch,
      dir,
      spa,
      ...{ viewer, expires_at, takedown },
      billed_to,
      llm: parent.llm && parent.llm_previews,
      public: false,
      sleep_after: SLEEP_AFTER_SECONDS,
    };
    return trx.insertInto('apps').values(row).returningAll().executeTakeFirstOrThrow();
  }

  return {
    list: (parent) => previewsOf(db, parent.id),
    async ensure(parent, branch) {
      const preview = await db.transaction().execute((trx) => ensure(trx, parent.id, branch));
      await changes.propagate('app', preview.id);
      return preview;
    },
  };
}
