import { createHash } from 'node:crypto';
import { type FileHandle, open, readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { sql } from 'kysely';
import type pg from 'pg';
import { BerthError } from '../../lib/errors.js';
import { createDiskSpaceGuard } from '../../lib/fs/disk-space.js';
import { ifPresent, packageVersion } from '../../lib/fs/files.js';
import { copyDisk, HOST_KEY_FILE, storedImagePath } from '../../machines/host-tools.js';
import { BLOBS_LOCK } from '../../storage/blobs/blob-store.js';
import { referencedBlobs } from '../../storage/blobs/references.js';
import { currentFormat } from '../../storage/data-folder/data-format.js';
import type { BackupMember } from './archive-format.js';
import { archiveDisk } from './disk-archive.js';
import { withQuiescedDisk } from './disk-quiescing.js';
import { readRefs, streamPack } from './git-packs.js';
import { type Inventory, readInventory } from './inventory.js';
import { assertSecretDecrypts, type ServerData } from './server-data.js';
import { dumpTables } from './table-dump.js';

/**
 * The name of a temporary folder beside the machines' folders. Each disk is copied there and archived from the copy, so
 * that its machine is paused only while the copy is made.
 */
const STAGING_FOLDER = 'backup';

/**
 * The open files of the images to back up, by hash. An image can be pruned at any time, so each is opened as soon as
 * the inventory lists it. An open file stays readable after it is deleted.
 */
type OpenImages = Map<string, { path: string; file: FileHandle }>;

const jsonMember = (name: string, value: unknown): BackupMember => ({
  name,
  chunks: [Buffer.from(JSON.stringify(value))],
});

/** Streams a file and throws if it does not match `hash`, so that a backup never silently includes corrupt data. */
async function* readVerified(path: string, hash: string, opened?: FileHandle): AsyncGenerator<Buffer> {
  const digest = createHash('sha256');
  for await (const chunk of (opened ?? (await open(path))).createReadStream({ highWaterMark: 2 ** 20 })) {
    digest.update(chunk);
    yield chunk;
  }
  if (digest.digest('hex') === hash) return;
  throw new BerthError({
    code: 'damaged',
    message: `${path} is damaged.`,
    fix: "Run 'berth fsck', and keep your last backup.",
  });
}

/**
 * Begins a read-only transaction on `session`, from which the tables will be dumped. Returns the inventory, which lists
 * the files to back up, as of that same database snapshot.
 */
async function takeSnapshot({ database }: ServerData, session: pg.Client): Promise<Inventory> {
  await session.query('begin isolation level repeatable read, read only');
  const { rows } = await session.query<{ id: string }>('select pg_export_snapshot() as id');
  return database.db
    .transaction()
    .setIsolationLevel('repeatable read')
    .execute(async (trx) => {
      await sql`set transaction snapshot ${sql.lit(rows[0]?.id)}`.execute(trx);
      return readInventory(trx);
    });
}

/**
 * Yields the files that the inventory refers to.
 *
 * Files are read after the database rows, so a site, machine or snapshot may have been deleted in between. Its id is
 * then added to `removedIds`, which is written at the end of the backup so that a restore deletes its rows too.
 */
async function* fileMembers(
  store: ServerData,
  inventory: Inventory,
  images: OpenImages,
  removedIds: string[],
): AsyncGenerator<BackupMember> {
  const { config, database, git, repositories, blobs, manifests, disks } = store;
  const diskSpace = createDiskSpaceGuard(config.data, config.limits.diskReserve);

  /**
   * Runs `read` on the files of the app, machine or snapshot `id`. If that has been deleted meanwhile, adds `id` to
   * `removedIds` and resolves to undefined instead.
   */
  async function unlessRemoved<T>(id: string, read: () => Promise<T>): Promise<T | undefined> {
    const outcome = await read().then(
      (value) => ({ value }),
      (error: unknown) => ({ error }),
    );
    // A half-deleted folder can be read without an error, so check for the row even if the read succeeded.
    const { rows } =
      await sql`select 1 from apps where id = ${id} union select 1 from snapshots where id = ${id} and ready
      union select 1 from machines where id = ${id} and wanted <> 'removing'`.execute(database.db);
    if (rows.length === 0) return void removedIds.push(id);
    if ('error' in outcome) throw outcome.error;
    return outcome.value;
  }

  async function* streamUnlessRemoved(id: string, chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    try {
      yield* chunks;
    } catch (error) {
      await unlessRemoved(id, () => Promise.reject(error));
    }
  }

  async function* localDisk(name: string, id: string, from: string): AsyncGenerator<BackupMember> {
    await disks.machines.local.remove(STAGING_FOLDER);
    const to = await disks.machines.local.create(STAGING_FOLDER);
    const copy = (): Promise<void> =>
      withQuiescedDisk(config.data, id, () => diskSpace.watch((signal) => copyDisk(from, to, signal)));
    if (await unlessRemoved(id, () => copy().then(() => true))) yield { name, chunks: archiveDisk(to) };
  }

  const commits = new Map(inventory.repositories.map((id) => [id, [] as string[]]));
  for (const { repository, commit } of inventory.releases) commits.get(repository)?.push(commit);
  for (const [id, releaseCommits] of commits) {
    const refs = await unlessRemoved(id, () => readRefs(git, repositories.path(id)));
    if (!refs) continue;
    yield jsonMember(`refs/${id}`, refs);
    yield {
      name: `packs/${id}`,
      chunks: streamUnlessRemoved(id, streamPack(git, repositories.path(id), refs, releaseCommits)),
    };
  }

  for (const hash of await referencedBlobs(manifests, inventory.releases))
    yield { name: `blobs/${hash}`, chunks: readVerified(blobs.path(hash), hash) };

  for (const { kind: diskKind, id, runtime, used } of inventory.disks) {
    const kind = diskKind === 'volumes' ? diskKind : 'machines';
    const folders = disks[kind].forRuntime(runtime);
    if (!used && !(await folders.has(id))) continue;
    if (runtime !== 'incus') yield* localDisk(`${kind}/${id}`, id, folders.path(id));
    else
      yield {
        name: `cluster-${kind}/${id}`,
        chunks: streamUnlessRemoved(id, disks[kind].cluster.archive(id, 'backup')),
      };
    const key = await ifPresent(readFile(join(folders.path(id), HOST_KEY_FILE)));
    if (key && !removedIds.includes(id)) yield { name: `host-keys/${id}`, chunks: [key] };
  }

  for (const [hash, { path, file }] of images) yield { name: `images/${hash}`, chunks: readVerified(path, hash, file) };

  // Back up the chunks of resumable uploads. Their file names are too long to be member names, so each chunk is written
  // as two members: its name, then its data. A chunk that disappears meanwhile has been published, and is no longer
  // needed.
  for (const name of (await ifPresent(readdir(join(config.storage, 'pieces')))) ?? []) {
    const file = await ifPresent(open(join(config.storage, 'pieces', name)));
    if (!file) continue;
    yield jsonMember('piece-name', name);
    yield { name: 'piece', chunks: file.createReadStream() };
  }
}

/** Yields the members of a backup: a consistent snapshot of the database, then every file that it refers to. */
export async function* createBackup(store: ServerData): AsyncGenerator<BackupMember> {
  const { config, database, disks } = store;
  const images: OpenImages = new Map();
  const session = await database.connect();
  try {
    const { rows } = await session.query("select pg_try_advisory_lock(hashtextextended('backup', 0)) as ok");
    if (!rows[0]?.ok)
      throw new BerthError({ code: 'busy', message: 'Another backup is being taken.', fix: 'Wait for it to finish.' });
    try {
      // This lock keeps the garbage collector from deleting blobs.
      await session.query('select pg_advisory_lock_shared(hashtextextended($1, 0))', [BLOBS_LOCK]);
      const secret = config.secret ? undefined : await readFile(join(config.data, 'secret'));
      // Check that the server's secret decrypts the stored secrets, because a backup taken with the wrong one could
      // never be restored.
      await assertSecretDecrypts(store, await database.db.selectFrom('secrets').selectAll().execute());
      const inventory = await takeSnapshot(store, session);
      for (const hash of inventory.images) {
        const path = storedImagePath(config.storage, hash);
        images.set(hash, { path, file: await open(path) });
      }
      yield jsonMember('berth.json', { ...(await currentFormat()), version: packageVersion(), takenAt: new Date() });
      if (secret) yield { name: 'secret', chunks: [secret] };
      yield* dumpTables(session);
      await session.query('commit');
      const removedIds: string[] = [];
      yield* fileMembers(store, inventory, images, removedIds);
      yield jsonMember('gone', removedIds);
    } finally {
      for (const { file } of images.values()) await file.close();
      await disks.machines.local.remove(STAGING_FOLDER);
    }
  } finally {
    await session.end();
  }
}
