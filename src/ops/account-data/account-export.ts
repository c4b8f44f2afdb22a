/**
 * Exports an account's data as a tar. A tar header needs the file's size, so each item is first written to a scratch
 * folder, one at a time. The client is sent that copy, so a slow client never keeps a machine paused or a transaction
 * open.
 */
import { createWriteStream } from 'node:fs';
import { readdir, rename } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Limits } from '../../config/limits.js';
import { createSemaphore } from '../../lib/async/concurrency.js';
import { BerthError } from '../../lib/errors.js';
import { createDiskSpaceGuard } from '../../lib/fs/disk-space.js';
import { ifPresent } from '../../lib/fs/files.js';
import { copyDisk, createDiskFolders, removeSharedFolder, storedImagePath } from '../../machines/host-tools.js';
import type { MachineHost, Workloads } from '../../machines/index.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { Db } from '../../storage/db/schema.js';
import type { Git } from '../../storage/git/git.js';
import { initRepository, type Repositories } from '../../storage/git/repositories.js';
import { archiveDisk } from '../backup/disk-archive.js';
import { withQuiescedDisk } from '../backup/disk-quiescing.js';
import { readRefs, streamPack, writeRefs } from '../backup/git-packs.js';
import { createExportArchive, type ExportItem } from './export-archive.js';
import { type EnvDecryptors, streamAccountJson } from './export-records.js';
import { listOwnedFiles, type OwnedFile, releasedCommits } from './owned-files.js';

/** How many exports may read records at the same time. Each holds a connection from the pool while it does. */
const MAX_RECORD_READERS = 2;
const PACK = 'objects/pack/pack-export.pack';

export interface AccountExporter {
  /**
   * Passes the export to `send` as a tar stream. If any part cannot be exported, the stream throws instead of ending.
   * Throws if another export of the account is running.
   */
  export(accountId: string, signal: AbortSignal, send: (tar: AsyncIterable<Buffer>) => Promise<unknown>): Promise<void>;
  /** Removes scratch folders left by a crash. */
  sweep(): Promise<void>;
}

interface Options extends EnvDecryptors {
  db: Db;
  locks: Locks;
  git: Git;
  repositories: Repositories;
  workloads: Workloads;
  machineHost: MachineHost;
  limits: Limits;
  diskPaths: Record<'data' | 'storage', string>;
}

interface Workspace {
  /** A scratch folder that contains only an empty `disk` folder. */
  folder: string;
  signal: AbortSignal;
}

const lockName = (accountId: string): string => `export ${accountId}`;

export function createAccountExporter(options: Options): AccountExporter {
  const { db, locks, git, repositories, workloads, machineHost, limits } = options;
  const { data } = options.diskPaths;
  const scratch = createDiskFolders({ data, kind: 'exports' });
  const diskSpace = createDiskSpaceGuard(data, limits.diskReserve);
  const readers = createSemaphore(MAX_RECORD_READERS);

  async function spool(chunks: AsyncIterable<Buffer>, { folder, signal }: Workspace): Promise<string> {
    const path = join(folder, 'spool');
    await pipeline(diskSpace.guard(chunks), createWriteStream(path, { mode: 0o600 }), { signal });
    return path;
  }

  /** Reads the account's records, and the list of its files, from one database snapshot. */
  async function readRecords(accountId: string, workspace: Workspace): Promise<{ from: string; owned: OwnedFile[] }> {
    const release = await readers.acquire();
    return db
      .transaction()
      .setIsolationLevel('repeatable read')
      .execute(async (trx) => ({
        owned: await listOwnedFiles(trx, accountId),
        from: await spool(streamAccountJson(trx, accountId, options), workspace),
      }))
      .finally(release);
  }

  /**
   * Exports a site's git history as a bare repository. A git bundle is not used, because it cannot hold a shallow or an
   * empty history.
   */
  async function exportRepository({ id, name }: OwnedFile, workspace: Workspace): Promise<ExportItem[]> {
    const [source, copy] = [repositories.path(id), join(workspace.folder, 'repository')];
    const refs = await readRefs(git, source);
    await initRepository(copy);
    await rename(
      await spool(streamPack(git, source, refs, await releasedCommits(db, id)), workspace),
      join(copy, PACK),
    );
    await git.run(copy, ['index-pack', PACK], { signal: workspace.signal });
    await writeRefs(copy, refs);
    const items = (await readdir(copy, { recursive: true, withFileTypes: true })).map((entry): ExportItem => {
      const path = join(entry.parentPath, entry.name);
      return { path: `repositories/${name}.git/${relative(copy, path)}`, from: entry.isFile() ? path : undefined };
    });
    // Put HEAD last, because it is never empty. An export that is cut off after the repository then ends inside a
    // file's contents, which tar reports as an error (see `createExportArchive`).
    const isHead = ({ from }: ExportItem): number => Number(from === join(copy, 'HEAD'));
    return items.sort((a, b) => isHead(a) - isHead(b));
  }

  async function exportDisk({ kind, id, name, runtime }: OwnedFile, workspace: Workspace): Promise<ExportItem[]> {
    const { local: folders, cluster } = kind === 'volumes' ? workloads.volumes.data : machineHost.disks;
    if (kind === 'volumes' && !(await (runtime === 'incus' ? cluster : folders).has(id))) return [];
    if (runtime === 'incus')
      return [{ path: `${kind}/${name}.tar`, from: await spool(cluster.archive(id, 'export'), workspace) }];
    await diskSpace.check((await folders.usedMib(id)) * 2 ** 20);
    await withQuiescedDisk(data, id, () => copyDisk(folders.path(id), workspace.folder, workspace.signal));
    const from = await spool(archiveDisk(workspace.folder), workspace);
    await removeSharedFolder(join(workspace.folder, 'disk'));
    return [{ path: `${kind}/${name}.tar`, from }];
  }

  async function exportImage({ id, name }: OwnedFile): Promise<ExportItem[]> {
    return [{ path: `images/${name}.tar`, from: storedImagePath(options.diskPaths.storage, id) }];
  }

  /**
   * Throws if the item has been deleted. A half-deleted folder can be read without an error, so this is checked even
   * after a successful read.
   */
  async function assertNotDeleted(accountId: string, { kind, id, name }: OwnedFile): Promise<void> {
    if ((await listOwnedFiles(db, accountId)).some((each) => each.kind === kind && each.id === id)) return;
    const message = `${name} was removed during the export, so the archive is incomplete.`;
    throw new BerthError({ code: 'interrupted', message, fix: 'Run it again', command: 'account export > FILE' });
  }

  async function* exportItems(accountId: string, signal: AbortSignal): AsyncGenerator<ExportItem> {
    async function resetWorkspace(): Promise<Workspace> {
      signal.throwIfAborted();
      await scratch.remove(accountId);
      return { folder: await scratch.create(accountId), signal };
    }
    const { from, owned } = await readRecords(accountId, await resetWorkspace());
    yield { path: 'account.json', from };
    for (const each of owned) {
      const prepare =
        each.kind === 'repositories' ? exportRepository : each.kind === 'images' ? exportImage : exportDisk;
      yield* await prepare(each, await resetWorkspace()).finally(() => assertNotDeleted(accountId, each));
    }
  }

  return {
    async export(accountId, signal, send) {
      let ran = false;
      await locks.tryWithLock(lockName(accountId), async () => {
        ran = true;
        const tar = createExportArchive(exportItems(accountId, signal));
        try {
          await send(tar);
        } finally {
          // Close the generator first. That waits for any step that is still writing in the scratch folder.
          await tar.return(undefined);
          await scratch.remove(accountId);
        }
      });
      if (ran) return;
      const message = 'An export of this account is already in progress.';
      throw new BerthError({ code: 'busy', message, fix: 'Wait for it to finish, or stop it.' });
    },
    async sweep() {
      for (const accountId of (await ifPresent(readdir(scratch.root))) ?? [])
        await locks.tryWithLock(lockName(accountId), () => scratch.remove(accountId));
    },
  };
}
