import { sql } from 'kysely';
import { type Target, targetForeignKey } from '../../core/access/targets.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Caller } from '../../core/accounts/caller.js';
import { BerthError } from '../../lib/errors.js';
import { clientNetworkOf } from '../../lib/net/ip-addresses.js';
import { newId } from '../../lib/secrets.js';
import { quoted } from '../../lib/text/strings.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';

const MAX_REPORTS_PER_HOUR = 10;
const MAX_REPORTS_PER_TARGET = 50;

export interface AbuseReport {
  id: string;
  name: string;
  owner: string;
  url: string;
  reason: string;
  address: string;
  createdAt: string;
}

/** Records visitors' abuse reports, and administrators' takedowns. */
export interface AbuseReports {
  /**
   * Records a report. If `targetId` is undefined or unknown, the report is silently dropped, so that a reporter cannot
   * learn which names exist.
   */
  report(targetId: string | undefined, report: { url: string; reason: string; address: string }): Promise<void>;
  /** Lists reports, newest first. */
  list(limit: number): Promise<AbuseReport[]>;
  /** Deletes the reports about a site, app or machine, and resolves to how many there were. */
  dismiss(name: string): Promise<number>;
  /** Takes a site, app or machine offline, along with its previews. Pass null as `reason` to bring it back. */
  takeDown(caller: Caller, name: string, reason: string | null): Promise<void>;
}

export function createAbuseReports({
  db,
  changes,
  audit,
}: {
  db: Db;
  changes: ChangeFeed;
  audit: Audit;
}): AbuseReports {
  const rateLimiter = createRateLimiter(MAX_REPORTS_PER_HOUR, 3600);
  const targets = db.selectFrom('targets').selectAll();

  function getTarget(name: string): Promise<Target> {
    const message = `Nobody has anything named ${quoted(name)}.`;
    const notFoundError = (): Error =>
      new BerthError({ code: 'not_found', message, fix: 'Give the name, not the whole host.' });
    return targets.where('name', '=', name).executeTakeFirstOrThrow(notFoundError);
  }

  async function dismiss({ id }: Target): Promise<number> {
    return (await db.deleteFrom('reports').where('target_id', '=', id).returning('id').execute()).length;
  }

  return {
    async report(targetId, { url, reason, address }) {
      const network = clientNetworkOf(address);
      const retryAfter = await rateLimiter.consume(network);
      if (retryAfter > 0) {
        const message = `One address can send ${MAX_REPORTS_PER_HOUR} reports an hour.`;
        throw new BerthError({ code: 'rate_limited', message, fix: 'Try again later.', data: { retryAfter } });
      }
      const target = targetId && (await targets.where('id', '=', targetId).executeTakeFirst());
      if (!target) return;
      await db
        .insertInto('reports')
        .values({ ...targetForeignKey(target), id: newId(), url, reason, address: network })
        .onConflict((conflict) => conflict.columns(['target_id', 'address']).doUpdateSet({ url, reason }))
        .execute();
      const all = db.selectFrom('reports').select('id').where('target_id', '=', target.id).orderBy('created_at');
      await db.deleteFrom('reports').where('id', 'in', all.offset(MAX_REPORTS_PER_TARGET)).execute();
    },
    async list(limit) {
      const rows = await db
        .selectFrom('reports')
        .innerJoin('targets', 'targets.id', 'target_id')
        .innerJoin('accounts', 'accounts.id', 'owner_id')
        .select(['reports.id', 'name', 'handle as owner', 'url', 'reason', 'address', 'reports.created_at'])
        .orderBy('reports.created_at', 'desc')
        .limit(limit)
        .execute();
      return rows.map(({ created_at, ...row }) => ({ ...row, createdAt: created_at.toISOString() }));
    },
    dismiss: async (name) => dismiss(await getTarget(name)),
    async takeDown(caller, name, takedown) {
      const target = await getTarget(name);
      const changed = await (target.kind === 'app'
        ? db
            .updateTable('apps')
            .set({ takedown })
            .where(sql<boolean>`${target.id} in (id, parent_id)`)
            .returning('id')
            .execute()
        : db.updateTable('machines').set({ takedown }).where('id', '=', target.id).returning('id').execute());
      for (const { id } of changed) await changes.propagate(target.kind, id);
      if (takedown !== null) await dismiss(target);
      const action = takedown === null ? 'admin restore' : 'admin takedown';
      if (target.owner_id !== caller.accountId)
        await audit.record({ ...caller, accountId: target.owner_id }, { action, target: name });
    },
  };
}
