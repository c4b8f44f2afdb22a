import { sql } from 'kysely';
import type { Runtime } from '../../config/config.js';
import { listPersistentDisks } from '../../machines/host-tools.js';
import type { Db } from '../../storage/db/schema.js';

/** A repository, disk or image that an account owns, stored outside the database. `kind` is its folder in an export. */
export interface OwnedFile {
  kind: 'repositories' | 'machines' | 'snapshots' | 'volumes' | 'images';
  name: string;
  /** For a volume this is its app's id, and for an image its hash. */
  id: string;
  /** Set only for disks. */
  runtime?: Runtime;
}

export async function listOwnedFiles(db: Db, accountId: string): Promise<OwnedFile[]> {
  const { rows } = await sql<OwnedFile>`
    select 'repositories' as kind, name, id::text from apps where parent_id is null and owner_id = ${accountId}
    union all select 'images', name, hash from images where owner_id = ${accountId} order by name`.execute(db);
  return [...rows, ...(await listPersistentDisks(db, accountId))].sort((a, b) => a.kind.localeCompare(b.kind));
}

/**
 * Returns the commits of an app's releases and of its previews' releases. They must be listed separately from the
 * branches, because after a force push no branch may contain them.
 */
export async function releasedCommits(db: Db, appId: string): Promise<string[]> {
  const releases = db.selectFrom('releases').innerJoin('apps', 'apps.id', 'app_id').select('commit').distinct();
  const rows = await releases.where(sql<boolean>`${appId} in (apps.id, parent_id)`).execute();
  return rows.map(({ commit }) => commit);
}
