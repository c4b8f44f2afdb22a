import type { App } from '../../core/apps/apps.js';
import type { Releases } from '../../core/apps/releases.js';
import { BerthError } from '../../lib/errors.js';
import { entityTags } from '../../lib/text/strings.js';
import type { ObjectReader } from '../../storage/git/object-reader.js';
import type { BaseTree } from './content-lookup.js';

export interface BaseCommit extends BaseTree {
  /** The commit that a patch applies to, and that If-Match must name. */
  commit: string;
  /** The deploy branch's newest commit, which is always the new commit's parent. */
  tip: string;
}

/**
 * Finds the commit that a publish builds on. Normally this is the newest commit, even if its deploy failed, so that a
 * patch can fix it. After a rollback it is the live commit instead, because a patch on the newest commit would restore
 * the changes that were rolled back.
 */
export async function findBaseCommit(
  app: App,
  reader: ObjectReader,
  releases: Releases,
): Promise<BaseCommit | undefined> {
  const tip = app.branch === null ? undefined : await reader.commit(`refs/heads/${app.branch}`);
  if (!tip) return undefined;
  const live = app.rolled_back ? await releases.find(app.id, app.live_release) : undefined;
  const { oid: commit, tree } = (live && (await reader.commit(live.commit))) || tip;
  return { app, reader, commit, tree, tip: tip.oid };
}

/**
 * Throws if `ifMatch` is given and does not name the base commit. `ifMatch` has the syntax of an If-Match header: a
 * list of commits or release numbers, or `*` for any commit.
 */
export async function checkIfMatch(
  { name, ifMatch }: { name: string; ifMatch?: string },
  base: BaseCommit | undefined,
  releases: Releases,
): Promise<void> {
  if (ifMatch === undefined) return;
  for (const tag of entityTags(ifMatch, 20)) {
    const release = base && /^\d{1,9}$/.test(tag) ? await releases.find(base.app.id, Number(tag)) : undefined;
    if (base && ['*', base.commit].includes(release?.commit ?? tag)) return;
  }
  const [newest] = base ? await releases.list(base.app.id, 1) : [];
  const failed = newest?.state === 'failed' && newest.commit === base?.commit;
  throw new BerthError({
    code: 'changed',
    message: `${name} ${base ? `has changed, and is now at ${base.commit}` : 'has no files yet'}. Nothing was published.`,
    fix: failed
      ? `That is release ${newest.number}, which failed. Read the files of that release, and redo your change on them.`
      : 'Read its files again, and redo your change on them.',
    data: { commit: base?.commit ?? null },
  });
}
