import { sql } from 'kysely';
import type { Db } from '../../storage/db/schema.js';

interface LimitedSite {
  id: string;
  downloads: number;
}

/**
 * Counts downloads against a site's limit. Counts are kept by content hash, so a file has one count across all its
 * paths, domains and releases.
 */
export interface DownloadLimits {
  /**
   * Uses up one download of a file, and resolves to false if none was left. The check and the increment are one SQL
   * statement, so two concurrent requests cannot both get the last download, even on different servers.
   */
  take(site: LimitedSite, hash: string): Promise<boolean>;
  remaining(site: LimitedSite, hash: string): Promise<number>;
}

export function createDownloadLimits({ db }: { db: Db }): DownloadLimits {
  return {
    async take({ id, downloads }, hash) {
      const taken = await db
        .insertInto('downloads')
        .values({ app_id: id, hash, taken: 1 })
        .onConflict((conflict) =>
          conflict
            .columns(['app_id', 'hash'])
            .doUpdateSet({ taken: sql`downloads.taken + 1` })
            .where('downloads.taken', '<', downloads),
        )
        .returning('taken')
        .executeTakeFirst();
      return taken !== undefined;
    },
    async remaining({ id, downloads }, hash) {
      const own = db.selectFrom('downloads').select('taken').where('app_id', '=', id).where('hash', '=', hash);
      return downloads - ((await own.executeTakeFirst())?.taken ?? 0);
    },
  };
}
