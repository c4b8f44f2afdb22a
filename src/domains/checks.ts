import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { Audit } from '../accounts/audit.js';
import type { Changes } from '../db/changes.js';
import type { Locks } from '../db/locks.js';
import type { Db } from '../db/schema.js';
import { createLoop, type Loop } from '../lib/loop.js';
import type { Certificates } from '../tls/certificates.js';
import { provedAt } from './address.js';
import type { DnsRecord, Survey, Surveyor } from './survey.js';

const CHECKS_AT_ONCE = 20;

export interface Checked {
  records: DnsRecord[];
  /** True if another account has verified the host and still holds it. */
  contested: boolean;
}

/** Checks an account's claim to a host against DNS and stores the result, both on demand and periodically. */
export interface DomainChecks extends Pick<Loop, 'start' | 'close'> {
  check(host: string, ownerId: string): Promise<Checked>;
}

interface Options {
  db: Db;
  changes: Changes;
  locks: Locks;
  audit: Audit;
  survey: Surveyor;
  certificates: Pick<Certificates, 'retry'>;
  log: Logger;
}

/** Locks a host and its `www` twin until the transaction ends, so that decisions on who owns them run one at a time. */
export async function lockHost(trx: Db, host: string): Promise<void> {
  await sql`select pg_advisory_xact_lock(hashtextextended(${`host ${provedAt(host)}`}, 0))`.execute(trx);
}

export function createDomainChecks({ db, changes, locks, audit, survey, certificates, log }: Options): DomainChecks {
  /**
   * Stores the result of a DNS inspection. A host stays verified after its record is removed, until another account's
   * record replaces it.
   */
  async function apply(trx: Db, host: string, ownerId: string, { proves, points }: Survey) {
    await lockHost(trx, host);
    const rows = await trx.selectFrom('domains').selectAll().where('host', '=', host).execute();
    const own = rows.filter((row) => row.owner_id === ownerId);
    const rival = rows.find((row) => row.proved_at && row.owner_id !== ownerId)?.owner_id;
    const contested = proves(ownerId) && rival !== undefined && proves(rival);
    const proved = proves(ownerId) && !contested && own.some((row) => !row.proved_at);
    const moved = points !== undefined && own.some((row) => row.points !== points);
    const claims = (account: string) =>
      trx.updateTable('domains').where('host', '=', host).where('owner_id', '=', account);
    if (proved && rival) await claims(rival).set({ proved_at: null }).execute();

    // Check a new claim often, because someone is probably editing its DNS records.
    const settled = points === 'here' && (proved || own.every((row) => row.proved_at));
    const soon = sql`greatest(interval '30 seconds', (now() - created_at) / 10)`;
    const check_at = sql<Date>`now() + least(interval '6 hours', ${settled ? null : soon})`;
    await claims(ownerId)
      .set({ check_at, proved_at: proved ? new Date() : undefined, points: moved ? points : undefined })
      .execute();
    const changed = proved || moved ? rows.map((row) => row.target_id) : [];
    return {
      contested: rival !== undefined && !proved,
      changed,
      arrived: moved && points === 'here',
      ousted: proved ? rival : undefined,
    };
  }

  async function check(host: string, ownerId: string): Promise<Checked> {
    const found = await survey(host, ownerId);
    const { contested, changed, arrived, ousted } = await db
      .transaction()
      .execute((trx) => apply(trx, host, ownerId, found));
    if (ousted) {
      const server = { accountId: ousted, handle: '(server)', fingerprint: '', address: '' };
      await audit.record(server, { action: 'domain lost', target: host });
    }
    if (arrived) await certificates.retry(host);
    for (const id of new Set(changed)) await changes.settle('domain', id);
    return { records: found.records, contested };
  }

  const loop = createLoop('check custom domains', log, async () => {
    const claims = db
      .selectFrom('domains')
      .select((row) => ['host', 'owner_id', row.fn.min('check_at').as('due')])
      .groupBy(['host', 'owner_id'])
      .orderBy('due');
    const first = await claims.limit(CHECKS_AT_ONCE).execute();
    const due = first.filter((claim) => claim.due.getTime() <= Date.now());
    await Promise.all(
      due.map(({ host, owner_id: owner }) =>
        locks.ifFree(`domain ${host} ${owner}`, async () => void (await check(host, owner))),
      ),
    );
    return due.length > 0 ? new Date(Date.now() + 1000) : first[0]?.due;
  });
  changes.subscribe('domain', loop.wake);

  return { check, start: loop.start, close: loop.close };
}
