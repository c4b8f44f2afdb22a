import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { sql } from 'kysely';
import { errorMessage } from '../../lib/errors.js';
import { exists, hashOfFile, ifPresent } from '../../lib/fs/files.js';
import { disksFor, storedImagePath } from '../../machines/host-tools.js';
import { BLOBS_LOCK } from '../../storage/blobs/blob-store.js';
import { referencedBlobs } from '../../storage/blobs/references.js';
import { loadSecret } from '../../storage/data-folder/data-folder.js';
import { createLocks } from '../../storage/db/advisory-locks.js';
import { createVault } from '../../storage/db/vault.js';
import { verifyRepository } from './git-packs.js';
import { type Inventory, readInventory } from './inventory.js';
import type { ServerData } from './server-data.js';

export interface FsckReport {
  /** Data that is lost or inconsistent. */
  problems: string[];
  /** Files that take up space but that nothing refers to. */
  notes: string[];
  checked: Record<'releases' | 'blobs' | 'repositories' | 'disks' | 'images', number>;
}

/**
 * Queries that each check one invariant, and return a row for every violation. Each is a single statement and so sees a
 * consistent snapshot, which keeps its result valid while a server is writing.
 */
const INVARIANTS = [
  sql<{
    problem: string;
  }>`select 'The balance of ' || handle || ' is not the sum of its ledger.' as problem from accounts
    where coalesce((select balance from balances where account_id = accounts.id), 0)
      <> (select coalesce(sum(amount), 0) from ledger where account_id = accounts.id)`,
  sql<{
    problem: string;
  }>`select 'The daily usage of ' || handle || ' is not the sum of its calls.' as problem from accounts
    where (select coalesce(sum(spent), 0) from daily_usage where account_id = accounts.id)
      <> (select coalesce(-sum(amount), 0) from ledger where account_id = accounts.id and call_id is not null)`,
  sql<{ problem: string }>`select 'The live release of ' || name || ' never worked.' as problem
    from apps join releases on app_id = id and number = live_release where state <> 'ready'`,
  sql<{
    problem: string;
  }>`select 'The name ' || name || ' is registered but unused, or is in use while reserved.' as problem from names
    where (held_until is null) <> (name in (select name from apps union all select name from machines where name is not null))`,
  sql<{
    problem: string;
  }>`select 'The totals of the key-value store of ' || name || ' are wrong.' as problem from apps join kv_totals on app_id = id
    where (keys, bytes) <> (select count(*), coalesce(sum(octet_length(key) + octet_length(value)), 0) from kv where app_id = apps.id)`,
];

const firstLine = (error: unknown): string => errorMessage(error).split('\n', 1)[0] ?? '';

async function checkBlobs(
  { blobs, manifests }: ServerData,
  { releases }: Inventory,
  report: FsckReport,
): Promise<void> {
  const intact = new Set<string>();
  for await (const hashes of blobs.list()) {
    for (const hash of hashes) {
      // Check blobs that nothing refers to as well. A later deploy of the same file would reuse the stored blob without
      // reading it.
      if ((await hashOfFile(blobs.path(hash)).catch(firstLine)) === hash) intact.add(hash);
      else report.problems.push(`${blobs.path(hash)} is damaged.`);
    }
  }
  report.checked.blobs = intact.size;
  const missingBlobPaths = (subset: Inventory['releases']): Promise<string[]> =>
    referencedBlobs(manifests, subset).then(
      (needed) => [...needed].filter((hash) => !intact.has(hash)).map(blobs.path),
      // If a manifest cannot be read, report its own path, or '' if the error has none.
      (error: NodeJS.ErrnoException) => [error.path ?? ''],
    );
  if ((await missingBlobPaths(releases)).length === 0) return;
  const paths = new Set<string>();
  for (const release of releases) {
    const missingPaths = await missingBlobPaths([release]);
    for (const path of missingPaths) paths.add(path);
    if (missingPaths.length > 0)
      report.problems.push(
        `Release ${release.number} of ${release.app}${release.live ? ', which is live,' : ''} is incomplete.`,
      );
  }
  for (const path of paths) if (path && !(await exists(path))) report.problems.push(`${path} is missing.`);
}

async function checkSecrets({ config, database: { db } }: ServerData): Promise<string[]> {
  const path = join(config.data, 'secret');
  // Check first, because loading a missing secret would generate a new one.
  if (!config.secret && !(await exists(path))) return [`${path} is missing, and BERTH_SECRET is not set.`];
  const secret = await loadSecret(config.data, config.secret).catch(firstLine);
  if (typeof secret === 'string') return [secret];
  const vault = createVault({ db, secret });
  return (await db.selectFrom('secrets').selectAll().execute()).flatMap(({ name, sealed }) => {
    try {
      vault.unseal(name, sealed);
      return [];
    } catch {
      return `The server's secret '${name}' cannot be decrypted with ${config.secret ? 'this BERTH_SECRET' : path}.`;
    }
  });
}

async function findMissingFiles(store: ServerData, inventory: Inventory): Promise<Map<string, string>> {
  const { config, git, repositories, disks } = store;
  const problems = new Map<string, string>();
  for (const id of inventory.repositories) {
    const path = repositories.path(id);
    await verifyRepository(git, path).catch(async (error: unknown) =>
      problems.set(id, `${path} is ${(await exists(path)) ? `damaged: ${firstLine(error)}` : 'missing.'}`),
    );
  }
  for (const disk of inventory.disks) {
    const { kind, id, runtime, used } = disk;
    const folders = disksFor(disk, disks).forRuntime(runtime);
    const what = `${kind === 'volumes' ? 'volume' : 'disk'} ${runtime === 'incus' ? 'on the cluster for' : 'in'}`;
    if (used && !(await folders.has(id))) problems.set(`${kind} ${id}`, `The ${what} ${folders.path(id)} is missing.`);
  }
  for (const hash of inventory.images) {
    const path = storedImagePath(config.storage, hash);
    if ((await hashOfFile(path).catch(firstLine)) !== hash) problems.set(hash, `${path} is damaged or missing.`);
  }
  return problems;
}

async function findOrphanedFiles({ config, database, disks }: ServerData): Promise<string[]> {
  const roots = [disks.machines, disks.volumes].flatMap(({ local, cluster }) => [local.root, cluster.root]);
  const folders = [join(config.storage, 'repositories'), ...roots];
  const found = await Promise.all(
    folders.map(async (folder) => ((await ifPresent(readdir(folder))) ?? []).map((name) => join(folder, name))),
  );
  const { rows } = await sql<{
    id: string;
  }>`select id from apps union select id from machines union select id from snapshots`.execute(database.db);
  const known = new Set(rows.map(({ id }) => id));
  const unknown = found.flat().filter((path) => !known.has(/([\w-]+)(\.git)?$/.exec(path)?.[1] ?? ''));
  return unknown.map(
    (path) => `Nothing refers to ${path}. It may belong to a warm-pool machine, or to work in progress.`,
  );
}

/**
 * Verifies the hashes of the server's stored files, and that everything the database refers to exists. It changes
 * nothing, and can run while the server does.
 */
export async function fsck(store: ServerData): Promise<FsckReport> {
  const { database } = store;
  const { db } = database;
  const inventory = (): Promise<Inventory> =>
    db.transaction().setIsolationLevel('repeatable read').execute(readInventory);
  const report: FsckReport = {
    problems: [],
    notes: await findOrphanedFiles(store),
    checked: { releases: 0, blobs: 0, repositories: 0, disks: 0, images: 0 },
  };

  for (const invariant of INVARIANTS)
    report.problems.push(...(await invariant.execute(db)).rows.map(({ problem }) => problem));
  report.problems.push(...(await checkSecrets(store)));

  const locks = createLocks({ database });
  const before = await locks
    .withSharedLock(BLOBS_LOCK, async () => {
      const current = await inventory();
      await checkBlobs(store, current, report);
      return current;
    })
    .finally(locks.close);
  const missing = await findMissingFiles(store, before);
  // Take the inventory again, so that anything deleted during the check is not reported as missing.
  const { repositories, disks, images } = await inventory();
  for (const id of [...repositories, ...disks.map(({ kind, id }) => `${kind} ${id}`), ...images])
    report.problems.push(...[missing.get(id) ?? []].flat());
  for (const kind of ['releases', 'repositories', 'images'] as const) report.checked[kind] = before[kind].length;
  report.checked.disks = before.disks.filter(({ used }) => used).length;
  return report;
}
