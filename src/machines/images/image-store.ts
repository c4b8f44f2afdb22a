import { appendFile, copyFile, link, mkdir, readFile, rename, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../../config/config.js';
import { errorCode } from '../../lib/errors.js';
import { withFileLock } from '../../lib/fs/file-lock.js';
import { exists, hashOfFile, ifPresent, randomName, syncPath, writeDurably } from '../../lib/fs/files.js';
import { findIdRange } from '../host/id-range.js';
import { createSharedFolder, FILE_CAPABILITIES, jailCommand, removeSharedFolder } from '../host/jail.js';
import { runInNamespaces } from '../host/namespaced-process.js';
import { buildBaseImage, recipeId } from './build-base-image.js';

const PROGRESS_POLL_MS = 250;

/**
 * Stores machine images. An image is an immutable tar of a root file system, named by its SHA-256. The formats that
 * drivers use are derived from it on demand and cached, and several servers may share that cache.
 */
export interface ImageStore {
  /** Returns the current base image's hash, if it has been built. */
  builtBase(): Promise<string | undefined>;
  /**
   * Returns the current base image's hash, building the image if necessary. Only one process builds it, but every
   * waiting caller receives the progress lines. Aborting `signal` ends this caller's wait, and the build continues.
   */
  base(options: { progress(line: string): void; signal: AbortSignal; rebuild?: boolean }): Promise<string>;
  /**
   * Copies an image from the cache to durable storage, if it is not there yet. Call this for any image that a machine's
   * disk is layered on, because the cache can be cleared.
   */
  persist(hash: string): Promise<void>;
  /** Adds a tar to durable storage, and resolves to its hash. */
  add(path: string): Promise<string>;
  /** Returns the path of the image's tar. */
  tar(hash: string): Promise<string>;
  /** Returns a folder that has the image unpacked in its `root` subfolder. */
  tree(hash: string): Promise<string>;
  /** Returns the path of the image as an ext4 file. */
  ext4(hash: string): Promise<string>;
  /** Returns the path of a boot image's kernel, initrd or tools folder. '.' gives the folder that holds all three. */
  bootFile(hash: string, name: 'vmlinux' | 'initrd' | 'tools' | '.'): Promise<string>;
  /**
   * Returns a cache folder for something derived from an image, calling `populate` to fill it the first time. The
   * folder is removed with the image.
   */
  derived(hash: string, name: string, populate: (folder: string) => Promise<unknown>): Promise<string>;
  /** Runs `work` with a temporary local folder that namespaced processes can write in. */
  withScratchFolder<T>(work: (folder: string) => Promise<T>): Promise<T>;
  /** Removes scratch folders left by interrupted work. Call this before any new work can start. */
  sweep(): Promise<void>;
  /** The folders that hold the images: `kept` is durable storage, and `cached` is the cache. */
  folders: { kept: string; cached: string };
  /** Aborts any builds in progress, and waits for them to stop. */
  close(): Promise<void>;
}

const tarPath = (folder: string, hash: string): string => join(folder, `${hash}.tar`);

/** Returns an image's path in durable storage, where any server can create a machine from it. */
export const storedImagePath = (storage: string, hash: string): string => tarPath(join(storage, 'images'), hash);

export function createImageStore({ data, storage, cache }: Pick<Config, 'data' | 'storage' | 'cache'>): ImageStore {
  const folders = { kept: join(storage, 'images'), cached: join(cache, 'images'), scratch: join(data, 'importing') };
  const progressFile = join(folders.cached, 'build.log');
  const shutdown = new AbortController();
  const { signal } = shutdown;
  const jobs = new Map<string, Promise<unknown>>();

  /** Runs `job` under a file lock that excludes other processes. Concurrent callers in this process share one run. */
  function runOnce<T>(name: string, job: () => Promise<T>): Promise<T> {
    const start = async (): Promise<T> => {
      await mkdir(folders.cached, { recursive: true, mode: 0o700 });
      return withFileLock(join(folders.cached, `${name}.lock`), signal, job);
    };
    if (!jobs.has(name))
      jobs.set(
        name,
        start().finally(() => jobs.delete(name)),
      );
    return jobs.get(name) as Promise<T>;
  }

  /** Atomically puts a tar into `folder`, as a hard link if possible and otherwise as a copy. */
  async function installTar(from: string, folder: string, hash: string): Promise<string> {
    await mkdir(folder, { recursive: true, mode: 0o700 });
    const tempPath = join(folder, `${randomName()}.new`);
    try {
      await link(from, tempPath).catch((error: unknown) =>
        errorCode(error) === 'ENOENT' ? Promise.reject(error) : copyFile(from, tempPath),
      );
      await syncPath(tempPath);
      await rename(tempPath, tarPath(folder, hash));
    } finally {
      await rm(tempPath, { force: true });
    }
    await syncPath(folder);
    return hash;
  }

  async function derived(hash: string, name: string, populate: (folder: string) => Promise<unknown>): Promise<string> {
    const folder = join(folders.cached, `${hash}.${name}`);
    if (await exists(folder)) return folder;
    await runOnce(`${hash}.${name}`, async () => {
      if (await exists(folder)) return;
      const tempPath = `${folder}.new`;
      await removeSharedFolder(tempPath);
      try {
        await populate(await createSharedFolder(tempPath));
        await rename(tempPath, folder);
      } finally {
        await removeSharedFolder(tempPath);
      }
    });
    return folder;
  }

  async function findTar(hash: string): Promise<string> {
    return (await exists(tarPath(folders.kept, hash))) ? tarPath(folders.kept, hash) : tarPath(folders.cached, hash);
  }

  async function tree(hash: string): Promise<string> {
    return derived(hash, `tree-${(await findIdRange()).uid}`, async (out) => {
      const script =
        'mkdir -m 755 /mnt/out/root; tar -xpf /mnt/tar --numeric-owner --exclude="./dev/*" -C /mnt/out/root; sync -f /mnt/out';
      const command = [
        ...jailCommand({ read: ['tar'], write: ['out'], allow: FILE_CAPABILITIES }),
        'sh',
        '-ec',
        script,
      ];
      await runInNamespaces({ mounts: { tar: await findTar(hash), out }, command, signal });
    });
  }

  async function ext4(hash: string): Promise<string> {
    const folder = await derived(hash, 'ext4', async (out) => {
      // Size the file system for the tar's contents, plus 5 KiB per file for a block and an inode, plus 64 MiB to
      // spare. `$1` is the tar's size in bytes.
      const script = `files=$(find /mnt/tree/root | wc -l)
        mke2fs -q -t ext4 -b 4096 -O ^has_journal -m 0 -N $((files + 1000)) -d /mnt/tree/root /mnt/out/root.ext4 $(($1 / 1000 + files * 5 + 65536))k
        sync /mnt/out/root.ext4`;
      const { size } = await stat(await findTar(hash));
      const command = [
        ...jailCommand({ read: ['tree'], write: ['out'], allow: FILE_CAPABILITIES }),
        'sh',
        '-ec',
        script,
        'sh',
        `${size}`,
      ];
      await runInNamespaces({ mounts: { tree: await tree(hash), out }, command, signal });
    });
    return join(folder, 'root.ext4');
  }

  const basePointerPath = async (): Promise<string> => join(folders.cached, `base-${await recipeId()}`);

  async function builtBase(): Promise<string | undefined> {
    const hash = await ifPresent(readFile(await basePointerPath(), 'utf8'));
    return hash && (await exists(tarPath(folders.cached, hash))) ? hash : undefined;
  }

  async function build(replacing: string | undefined): Promise<string> {
    const built = await builtBase();
    if (built && built !== replacing) return built;
    const [work, output] = [join(folders.cached, 'build'), join(folders.cached, 'build.tar')];
    const progress = (line: string): void => void appendFile(progressFile, `${line}\n`).catch(() => {});
    try {
      await Promise.all([writeFile(progressFile, ''), removeSharedFolder(work)]);
      await buildBaseImage({ work, output, progress, signal });
      const hash = await installTar(output, folders.cached, await hashOfFile(output));
      progress('unpacking the image...');
      await ext4(hash);
      await writeDurably(await basePointerPath(), hash);
      return hash;
    } finally {
      await Promise.all([rm(output, { force: true }), rm(progressFile, { force: true }), removeSharedFolder(work)]);
    }
  }

  return {
    folders,
    builtBase,
    derived,
    tree,
    ext4,
    bootFile: async (hash, name) => join(await tree(hash), 'root/usr/lib/berth', name),
    tar: findTar,
    add: async (path) => installTar(path, folders.kept, await hashOfFile(path)),
    async withScratchFolder(work) {
      const folder = await createSharedFolder(join(await createSharedFolder(folders.scratch), randomName()));
      return work(folder).finally(() => removeSharedFolder(folder));
    },
    sweep: () => removeSharedFolder(folders.scratch),
    async base({ progress, signal: waitSignal, rebuild }) {
      const built = await builtBase();
      if (built && !rebuild) return built;
      progress('Building the base image, which takes a few minutes, once.');
      const building = runOnce('build', () => build(built));
      for (let shown = 0; ; ) {
        const hash = await Promise.race([building, sleep(PROGRESS_POLL_MS, undefined, { signal: waitSignal })]);
        if (hash) return hash;
        const lines = ((await ifPresent(readFile(progressFile, 'utf8'))) ?? '').split('\n').slice(0, -1);
        for (const line of lines.slice(shown)) progress(`  ${line}`);
        shown = lines.length;
      }
    },
    async persist(hash) {
      if (!(await exists(tarPath(folders.kept, hash))))
        await installTar(tarPath(folders.cached, hash), folders.kept, hash);
    },
    async close() {
      shutdown.abort();
      await Promise.allSettled(jobs.values());
    },
  };
}
