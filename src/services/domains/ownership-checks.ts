import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { Audit } from '../../core/accounts/audit.js';
import { type BackgroundLoop, createBackgroundLoop } from '../../lib/async/background-loop.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Certificates } from '../tls/certificates.js';
import type { DnsInspection, DnsInspector, DnsRecord } from './dns-inspector.js';
import { verificationHost } from './domain-address.js';

const MAX_CONCURRENT_CHECKS = 20;

export interface DomainCheckResult {
  records: DnsRecord[];
  /** True if another account has verified the host and still holds it. */
  contested: boolean;
}

/** Checks an account's claim to a host against DNS and stores the result, both on demand and periodically. */
export interface DomainChecks extends Pick<BackgroundLoop, 'start' | 'close'> {
  check(host: string, ownerId: string): Promise<DomainCheckResult>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  locks: Locks;
  audit: Audit;
  inspectDns: DnsInspector;
  certificates: Pick<Certificates, 'retry'>;
  log: Logger;
}

/** Locks a host and its `www` twin until the transaction ends, so that decisions on who owns them run one at a time. */
export async function lockHost(trx: Db, host: string): Promise<void> {
  await sql`select pg_advisory_xact_lock(hashtextextended(${`host ${verificationHost(host)}`}, 0))`.execute(trx);
}

export function createDomainChecks({
  db,
  changes,
  locks,
  audit,
  inspectDns,
  certificates,
  log,
}: Options): DomainChecks {
  /**
   * Stores the result of a DNS inspection. An account keeps a verified host even if it removes its verification record.
   * It loses the host only when its record is gone and another account's is present.
   */
  async function storeInspection(trx: Db, host: string, ownerId: string, { isVerifiedBy, points }: DnsInspection) {
    await lockHost(trx, host);
    const rows = await trx.selectFrom('domains').selectAll().where('host', '=', host).execute();
    const ownRows = rows.filter((row) => row.owner_id === ownerId);
    const currentOwnerId = rows.find((row) => row.proved_at && row.owner_id !== ownerId)?.owner_id;
    const contested = isVerifiedBy(ownerId) && currentOwnerId !== undefined && isVerifiedBy(currentOwnerId);
    const isNewlyVerified = isVerifiedBy(ownerId) && !contested && ownRows.some((row) => !row.proved_at);
    const hasPointingChanged = points !== undefined && ownRows.some((row) => row.points !== points);
    const claims = (account: string) =>
      trx.updateTable('domains').where('host', '=', host).where('owner_id', '=', account);
    if (isNewlyVerified && currentOwnerId) await claims(currentOwnerId).set({ proved_at: null }).execute();

    // Schedule the next check. Until the domain is fully set up, wait a tenth of its age, and at least 30 seconds,
    // because the owner of a new one is probably editing its DNS records. The wait is never more than 6 hours.
    const isFullySetUp = points === 'here' && (isNewlyVerified || ownRows.every((row) => row.proved_at));
    const backoff = sql`greatest(interval '30 seconds', (now() - created_at) / 10)`;
    const check_at = sql<Date>`now() + least(interval '6 hours', ${isFullySetUp ? null : backoff})`;
    await claims(ownerId)
      .set({
        check_at,
        proved_at: isNewlyVerified ? new Date() : undefined,
        points: hasPointingChanged ? points : undefined,
      })
      .execute();
    const changed = isNewlyVerified || hasPointingChanged ? rows.map((row) => row.target_id) : [];
    return {
      contested: currentOwnerId !== undefined && !isNewlyVerified,
      changed,
      nowPointsHere: hasPointingChanged && points === 'here',
      previousOwnerId: isNewlyVerified ? currentOwnerId : undefined,
    };
  }

  async function check(host: string, ownerId: string): Promise<DomainCheckResult> {
    const inspection = await inspectDns(host, ownerId);
    const { contested, changed, nowPointsHere, previousOwnerId } = await db
      .transaction()
      .execute((trx) => storeInspection(trx, host, ownerId, inspection));
    if (previousOwnerId) {
      const server = { accountId: previousOwnerId, handle: '(server)', fingerprint: '', address: '' };
      await audit.record(server, { action: 'domain lost', target: host });
    }
    if (nowPointsHere) await certificates.retry(host);
    for (const id of new Set(changed)) await changes.propagate('domain', id);
    return { records: inspection.records, contested };
  }

  const loop = createBackgroundLoop('check custom domains', log, async () => {
    const claims = db
      .selectFrom('domains')
      .select((row) => ['host', 'owner_id', row.fn.min('check_at').as('due')])
      .groupBy(['host', 'owner_id'])
      .orderBy('due');
    const first = await claims.limit(MAX_CONCURRENT_CHECKS).execute();
    const due = first.filter((claim) => claim.due.getTime() <= Date.now());
    await Promise.all(
      due.map(({ host, owner_id: owner }) =>
        locks.tryWithLock(`domain ${host} ${owner}`, async () => void (await check(host, owner))),
      ),
    );
    return due.length > 0 ? new Date(Date.now() + 1000) : first[0]?.due;
  });
  changes.subscribe('domain', loop.wake);

  return { check, start: loop.start, close: loop.close };
}
