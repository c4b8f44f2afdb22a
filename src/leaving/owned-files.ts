import { sql } from 'kysely';
import type { Db } from '../db/schema.js';

/** Something of an account's that is kept outside the database. `kind` is its folder in an export. */
export interface Owned {
  kind: 'repositories' | 'machines' | 'snapshots' | 'volumes' | 'images';
  name: string;
  /** For a volume it is its app's, and for an image its hash. */
  id: string;
}

export async function ownedFiles(db: Db, accountId: string): Promise<Owned[]> {
  const { rows } = await sql<Owned>`select kind, name, id from (
      select 'repositories' as kind, name, id::text, owner_id from apps where parent_id is null
      union all select 'volumes', name, id::text, owner_id from apps where volume_mib > 0
      union all select 'machines', name, id::text, owner_id from machines
        where name is not null and wanted in ('running', 'stopped')
      union all select 'snapshots', name, id::text, owner_id from snapshots where ready
      union all select 'images', name, hash, owner_id from images
    ) as everything where owner_id = ${accountId} order by kind, name`.execute(db);
  return rows;
}

/** The commits of an app's releases and of its previews', which a forced push may have left with no branch. */
export async function releasedCommits(db: Db, appId: string): Promise<string[]> {
  const releases = db.selectFrom('releases').innerJoin('apps', 'apps.id', 'app_id').select('commit').distinct();
  const rows = await releases.where(sql<boolean>`${appId} in (apps.id, parent_id)`).execute();
  return rows.map(({ commit }) => commit);
}
