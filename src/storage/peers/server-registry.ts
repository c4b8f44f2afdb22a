/** Queries on the `servers` table, which lists the members of the cluster. */
import { hostname } from 'node:os';
import { type Selectable, sql } from 'kysely';
import type { PeerConfig, ServerRole } from '../../config/peer-config.js';
import { BerthError } from '../../lib/errors.js';
import { packageVersion } from '../../lib/fs/files.js';
import { LOCK_SESSION_TIMEOUT_MS } from '../db/advisory-locks.js';
import type { Db, Tables } from '../db/schema.js';

/**
 * The length of a lease, which each heartbeat renews. While it holds a lease, a server may trust its caches, and the
 * other servers wait for it to confirm each change.
 */
export const LEASE_MS = 5000;

export type RegisteredServer = Selectable<Tables['servers']> & { up: boolean };

export function listServers(db: Db): Promise<RegisteredServer[]> {
  return db
    .selectFrom('servers')
    .selectAll()
    .select(sql<boolean>`seen_at > now() - make_interval(secs => ${LEASE_MS / 1000})`.as('up'))
    .orderBy(sql`array_position(array['main', 'standby', 'front'], role)`)
    .orderBy('address')
    .execute();
}

/**
 * Runs `work` with the `servers` table locked. Heartbeats update that table, so they cannot race with `work`: either
 * `work` sees the heartbeat, or the heartbeat sees the role that `work` assigned.
 */
function withServersLocked<T>(db: Db, work: (trx: Db) => Promise<T>): Promise<T> {
  return db.transaction().execute(async (trx) => {
    await sql`lock table servers in exclusive mode`.execute(trx);
    return work(trx);
  });
}

/**
 * Registers this server in the cluster, and resolves to its role. For a standalone server, `peerConfig` is undefined
 * and nothing is registered. This then throws if a cluster is using the database, because the standalone server would
 * treat the cluster's machines as its own.
 */
export function registerServer(db: Db, peerConfig: PeerConfig | undefined): Promise<ServerRole> {
  return withServersLocked(db, async (trx) => {
    // After a Postgres outage, even a healthy main server has no recent heartbeat. So a server that can be a standby
    // also counts servers that look down, and starts as a standby if one of them is the main server.
    const others = (await listServers(trx)).filter(
      ({ address, up }) => (up || peerConfig?.mayStandBy) && address !== peerConfig?.address,
    );
    const conflicting = others.find(({ role }) => !peerConfig || (role === 'main' && peerConfig.role === 'main'));
    if (conflicting && !peerConfig?.mayStandBy) {
      throw new BerthError({
        code: 'in_use',
        message: `The ${conflicting.role} server at ${conflicting.address} is using this database.`,
        fix: 'To add this one beside it, set BERTH_ROLE=front and BERTH_PEER_ADDRESS.',
      });
    }
    if (!peerConfig) return 'main';
    const { address } = peerConfig;
    const role = conflicting ? 'standby' : peerConfig.role;
    await sql`delete from servers where address = ${address} or (role = 'main' and ${role} = 'main')
      or seen_at < now() - interval '1 day'`.execute(trx);
    await trx
      .insertInto('servers')
      .values({ address, role, hostname: hostname(), version: packageVersion() })
      .execute();
    return role;
  });
}

/**
 * Promotes a standby to main server, unless the main server has sent a heartbeat within `LOCK_SESSION_TIMEOUT_MS`.
 * After that long without contact, Postgres has also released the old main server's locks.
 */
export function promoteStandby(db: Db, address: string): Promise<void> {
  return withServersLocked(db, async (trx) => {
    await sql`update servers set role = case address when ${address} then 'main' else 'standby' end
      where (address = ${address} or role = 'main') and not exists
        (select from servers where role = 'main' and seen_at > now() - make_interval(secs => ${LOCK_SESSION_TIMEOUT_MS / 1000}))`.execute(
      trx,
    );
  });
}
