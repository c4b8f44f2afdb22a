import { availableParallelism, freemem, loadavg, totalmem } from 'node:os';
import { sql } from 'kysely';
import type { Limits } from '../../config/limits.js';
import type { Meters, QueueLength } from '../../core/quotas/meters.js';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { freeBytes } from '../../lib/fs/disk-space.js';
import type { Fleet, MachineHost } from '../../machines/index.js';
import type { CertificateState, CertificateStates } from '../../services/tls/certificate-status.js';
import type { Db } from '../../storage/db/schema.js';

/**
 * The timeout of each database query. One Prometheus scrape can wait this long three times in a row, and the total must
 * stay within Prometheus's default timeout of ten seconds.
 */
const DATABASE_TIMEOUT_MS = 3000;

export interface HostStatus {
  cpus: number;
  /** The load averages over the last 1, 5 and 15 minutes. */
  load: number[];
  memoryMib: number;
  freeMemoryMib: number;
  /** Running machines, including those of apps and builds. Each counts with its full memory size, used or not. */
  machines: { running: number; memoryMib: number; allowedMemoryMib: number };
  connections: Record<'http' | 'ssh', { open: number; limit: number }>;
  /** How many times each limit has turned a client away since the server started, by the limit's name. */
  refusals: Meters['refusals'];
  /** Whether Postgres answered. If it did not, the fields that are read from it are null. */
  databaseUp: boolean;
  queues: {
    deploys: QueueLength;
    builds: QueueLength;
    /** Webhook deliveries. One that is due for a retry later counts as waiting. */
    webhooks: QueueLength | null;
    /** The number of LLM calls whose credit reservation is not settled yet. */
    llmHolds: number | null;
  };
  /**
   * The free space for the data and storage folders. The two numbers describe the same disk unless BERTH_STORAGE is on
   * another.
   */
  disk: { dataFreeBytes: number; storageFreeBytes: number; reserveBytes: number };
  certificates: (Record<CertificateState['state'], number> & { soonestExpiry: string | null }) | null;
}

export interface HostStatusOptions {
  db: Db;
  machineHost: MachineHost;
  fleet: Fleet;
  certificates: CertificateStates;
  diskPaths: { data: string; storage: string };
  meters: Meters;
  limits: Limits;
}

const mib = (bytes: number): number => Math.round(bytes / 2 ** 20);

/** Resolves to the query's result, or to undefined if it fails or takes longer than DATABASE_TIMEOUT_MS. */
export function withDatabaseTimeout<T>(query: Promise<T>): Promise<T | undefined> {
  return unlessAborted(query, timeoutSignal(DATABASE_TIMEOUT_MS)).catch(() => undefined);
}

async function readStoredQueues(db: Db): Promise<(QueueLength & { holds: number }) | undefined> {
  const { rows } = await sql<QueueLength & { holds: number }>`
    select count(*) filter (where state = 'sending')::int as running,
      count(*) filter (where state <> 'sending')::int as waiting,
      (select count(*)::int from holds) as holds
    from webhook_deliveries where due_at is not null`.execute(db);
  return rows[0];
}

function summariseCertificates(all: CertificateState[]): HostStatus['certificates'] {
  const states = { valid: 0, pending: 0, failed: 0, expired: 0 };
  for (const { state } of all) states[state]++;
  return { ...states, soonestExpiry: all.flatMap(({ expiresAt }) => expiresAt ?? []).sort()[0] ?? null };
}

/**
 * Reads the server's current status, for both `admin status` and the metrics. This works even if the database is down.
 */
export async function readHostStatus(options: HostStatusOptions): Promise<HostStatus> {
  const { db, fleet, machineHost, certificates, diskPaths, meters, limits } = options;
  const [stored, certificateStates, dataFreeBytes, storageFreeBytes] = await Promise.all([
    withDatabaseTimeout(readStoredQueues(db)),
    withDatabaseTimeout(certificates.list()),
    freeBytes(diskPaths.data),
    freeBytes(diskPaths.storage),
  ]);
  return {
    ...{ cpus: availableParallelism(), load: loadavg(), memoryMib: mib(totalmem()), freeMemoryMib: mib(freemem()) },
    machines: { ...fleet.load(), allowedMemoryMib: machineHost.sizes.totalMemoryMib() },
    connections: {
      http: { open: meters.connections.http, limit: limits.httpConnections },
      ssh: { open: meters.connections.ssh, limit: limits.sshConnections },
    },
    refusals: { ...meters.refusals },
    databaseUp: stored !== undefined,
    queues: {
      ...structuredClone(meters.queues),
      webhooks: stored ? { running: stored.running, waiting: stored.waiting } : null,
      llmHolds: stored?.holds ?? null,
    },
    disk: { dataFreeBytes, storageFreeBytes, reserveBytes: limits.diskReserve },
    certificates: certificateStates ? summariseCertificates(certificateStates) : null,
  };
}
