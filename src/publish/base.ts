import type { App } from '../apps/apps.js';
import type { Releases } from '../apps/releases.js';
import type { ObjectReader } from '../git/object-reader.js';
import { BerthError } from '../lib/errors.js';
import { entityTags } from '../lib/text.js';
import type { Base } from './holdings.js';

export interface Start extends Base {
  /** The commit whose files a patch changes, and that If-Match must name. */
  commit: string;
  /** The deploy branch's newest commit, which is always the parent. */
  tip: string;
}

/**
 * That is the newest commit, even if its deploy failed, so that a patch can mend it. But after a rollback it is the
 * live one, or the next patch would bring back what was taken away.
 */
export async function findBase(app: App, reader: ObjectReader, releases: Releases): Promise<Start | undefined> {
  const tip = app.branch === null ? undefined : await reader.commit(`refs/heads/${app.branch}`);
  if (!tip) return undefined;
  const live = app.rolled_back ? await releases.find(app.id, app.live_release) : undefined;
  const { oid: commit, tree } = (live && (await reader.commit(live.commit))) || tip;
  return { app, reader, commit, tree, tip: tip.oid };
}

/** `ifMatch` has commits or release numbers as an If-Match header does, or `*` for any. */
export async function checkMatch(
  { name, ifMatch }: { name: string; ifMatch?: string },
  start: Start | undefined,
  releases: Releases,
): Promise<void> {
  if (ifMatch === undefined) return;
  for (const tag of entityTags(ifMatch, 20)) {
    const release = start && /^\d{1,9}$/.test(tag) ? await releases.find(start.app.id, Number(tag)) : undefined;
    if (start && ['*', start.commit].includes(release?.commit ?? tag)) return;
  }
  const [newest] = start ? await releases.list(start.app.id, 1) : [];
  const failed = newest?.state === 'failed' && newest.commit === start?.commit;
  throw new BerthError({
    code: 'changed',
    message: `${name} ${start ? `has changed, and is now at ${start.commit}` : 'has no files yet'}. Nothing was published.`,
    fix: failed
      ? `That is release ${newest.number}, which failed. Read the files of that release, and redo your change on them.`
      : 'Read its files again, and redo your change on them.',
    data: { commit: start?.commit ?? null },
  });
}
