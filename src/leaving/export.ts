/**
 * Exports an account's data as a tar. A tar header needs the file's size, so each item is first written to a scratch
 * folder, one at a time. As a result, a slow client never keeps a machine paused or a transaction open.
 */
import { createWriteStream } from 'node:fs';
import { readdir, rename } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { tarOfDisk } from '../backup/disks.js';
import { packOf, readRefs, writeRefs } from '../backup/repositories.js';
import { whileStill } from '../backup/stills.js';
import type { Locks } from '../db/locks.js';
import type { Db } from '../db/schema.js';
import type { Git } from '../git/git.js';
import { initRepository, type Repositories } from '../git/repositories.js';
import { createDiskRoom } from '../lib/disk-room.js';
import { BerthError } from '../lib/errors.js';
import { ifPresent } from '../lib/files.js';
import type { Limits } from '../lib/limits.js';
import { createSlots } from '../lib/queue.js';
import { copyDisk, createFolders } from '../machines/folders.js';
import { removeOpenFolder } from '../machines/host/jail.js';
import { keptImage } from '../machines/images/store.js';
import type { Machines } from '../machines/machines.js';
import { archiveOf, type Item } from './archive.js';
import { type Owned, ownedFiles, releasedCommits } from './owned-files.js';
import { recordsOf, type Unsealers } from './records.js';

/** How many exports may read records at the same time. Each holds a connection from the pool while it does. */
const READERS = 2;
const PACK = 'objects/pack/pack-export.pack';

export interface Exporter {
  /**
   * Passes the export to `send` as a tar stream, which throws instead of ending if anything is missing. Only one export
   * of an account runs at a time.
   */
  export(accountId: string, signal: AbortSignal, send: (tar: AsyncIterable<Buffer>) => Promise<unknown>): Promise<void>;
  /** Removes scratch folders left by a crash. */
  sweep(): Promise<void>;
}

interface Options extends Unsealers {
  db: Db;
  locks: Locks;
  git: Git;
  repositories: Repositories;
  machines: Machines;
  limits: Limits;
  diskPaths: Record<'data' | 'storage', string>;
}

interface Work {
  /** A scratch folder that contains only an empty `disk` folder. */
  folder: string;
  signal: AbortSignal;
}

const lockOf = (accountId: string): string => `export ${accountId}`;

export function createExporter(options: Options): Exporter {
  const { db, locks, git, repositories, machines, limits } = options;
  const { data } = options.diskPaths;
  const scratch = createFolders({ data, kind: 'exports' });
  const room = createDiskRoom(data, limits.diskReserve);
  const readers = createSlots(READERS);

  async function spool(chunks: AsyncIterable<Buffer>, { folder, signal }: Work): Promise<string> {
    const path = join(folder, 'spool');
    await pipeline(room.guard(chunks), createWriteStream(path, { mode: 0o600 }), { signal });
    return path;
  }

  /** Reads the account's records, and the list of its files, from one database snapshot. */
  async function readRecords(accountId: string, work: Work): Promise<{ from: string; owned: Owned[] }> {
    const release = await readers.take();
    return db
      .transaction()
      .setIsolationLevel('repeatable read')
      .execute(async (trx) => ({
        owned: await ownedFiles(trx, accountId),
        from: await spool(recordsOf(trx, accountId, options), work),
      }))
      .finally(release);
  }

  /** Exports a bare repository. A git bundle cannot hold a shallow or an empty history. */
  async function repository({ id, name }: Owned, work: Work): Promise<Item[]> {
    const [source, copy] = [repositories.path(id), join(work.folder, 'repository')];
    const refs = await readRefs(git, source);
    await initRepository(copy);
    await rename(await spool(packOf(git, source, refs, await releasedCommits(db, id)), work), join(copy, PACK));
    await git.run(copy, ['index-pack', PACK], { signal: work.signal });
    await writeRefs(copy, refs);
    const items = (await readdir(copy, { recursive: true, withFileTypes: true })).map((entry): Item => {
      const path = join(entry.parentPath, entry.name);
      return { path: `repositories/${name}.git/${relative(copy, path)}`, from: entry.isFile() ? path : undefined };
    });
    // Put HEAD last. Truncation is only detectable after a non-empty file, and HEAD is never empty.
    const isHead = ({ from }: Item): number => Number(from === join(copy, 'HEAD'));
    return items.sort((a, b) => isHead(a) - isHead(b));
  }

  async function disk({ kind, id, name, runtime }: Owned, work: Work): Promise<Item[]> {
    const { local: folders, cluster } = kind === 'volumes' ? machines.volumes.data : machines.disks;
    if (kind === 'volumes' && !(await (runtime === 'incus' ? cluster : folders).has(id))) return [];
    if (runtime === 'incus')
      return [{ path: `${kind}/${name}.tar`, from: await spool(cluster.archive(id, 'export'), work) }];
    await room.check((await folders.usedMib(id)) * 2 ** 20);
    await whileStill(data, id, () => copyDisk(folders.path(id), work.folder, work.signal));
    const from = await spool(tarOfDisk(work.folder), work);
    await removeOpenFolder(join(work.folder, 'disk'));
    return [{ path: `${kind}/${name}.tar`, from }];
  }

  async function image({ id, name }: Owned): Promise<Item[]> {
    return [{ path: `images/${name}.tar`, from: keptImage(options.diskPaths.storage, id) }];
  }

  /**
   * Throws if the item has been deleted. A half-deleted folder can be read without an error, so this is checked even
   * after a successful read.
   */
  async function checkStillThere(accountId: string, { kind, id, name }: Owned): Promise<void> {
    if ((await ownedFiles(db, accountId)).some((each) => each.kind === kind && each.id === id)) return;
    const message = `${name} was removed during the export, so the archive is incomplete.`;
    throw new BerthError({ code: 'interrupted', message, fix: 'Run it again', command: 'account export > FILE' });
  }

  async function* items(accountId: string, signal: AbortSignal): AsyncGenerator<Item> {
    async function afresh(): Promise<Work> {
      signal.throwIfAborted();
      await scratch.remove(accountId);
      return { folder: await scratch.create(accountId), signal };
    }
    const { from, owned } = await readRecords(accountId, await afresh());
    yield { path: 'account.json', from };
    for (const each of owned) {
      const prepare = each.kind === 'repositories' ? repository : each.kind === 'images' ? image : disk;
      yield* await prepare(each, await afresh()).finally(() => checkStillThere(accountId, each));
    }
  }

  return {
    async export(accountId, signal, send) {
      let ran = false;
      await locks.ifFree(lockOf(accountId), async () => {
        ran = true;
        const tar = archiveOf(items(accountId, signal));
        try {
          await send(tar);
        } finally {
          // This waits for a step that is still writing in the folder.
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
        await locks.ifFree(lockOf(accountId), () => scratch.remove(accountId));
    },
  };
}
