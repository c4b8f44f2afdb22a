import fs from 'node:fs';
import { mkdir, readdir, readFile, rename, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { CommitObject, TreeEntry } from 'isomorphic-git';
import { isomorphicGit } from '../../lib/async/lazy-imports.js';
import { removeTree, syncPath, writeDurably } from '../../lib/fs/files.js';
import { waitForSuccess } from '../../lib/process/child-process.js';
import type { Git } from './git.js';
import type { ObjectReader } from './object-reader.js';
import { initRepository } from './repositories.js';

/**
 * Blobs are kept in memory up to these limits, and any more go through `git fast-import`. Writing a few small files
 * directly is quicker than starting git.
 */
const IN_MEMORY_LIMITS = { files: 32, bytes: 1e6 };
const PARALLEL_WRITES = 16;
/** Above this many objects, it is worth checking which ones the repository already has. */
const DEDUPLICATE_THRESHOLD = 64;
const FAST_IMPORT_ARGS = [
  '-c',
  'fastimport.unpackLimit=0',
  '-c',
  'pack.compression=1',
  'fast-import',
  '--quiet',
  '--depth=0',
];

/** A staged blob. Its `oid` is known only once `endBlobs` has resolved. */
export interface StagedBlob {
  oid: string;
}

/** Stages new git objects outside the repository until the upload is accepted. Add objects one at a time. */
export interface ObjectStaging {
  blob(size: number, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<StagedBlob>;
  endBlobs(): Promise<void>;
  tree(entries: TreeEntry[]): Promise<string>;
  commit(commit: CommitObject): Promise<string>;
  /** Returns the disk space that the staged objects will use. */
  bytes(): number;
  /** Moves the staged objects into the repository, and resolves once they are synced to disk. */
  moveIntoRepository(reader?: ObjectReader): Promise<void>;
}

interface Options {
  git: Git;
  repository: string;
  /** An unused path on the repository's file system. */
  scratch: string;
  signal: AbortSignal;
}

/** Starts `git fast-import`, which streams blobs of any size into a pack. */
async function startFastImport({ git, repository, scratch, signal }: Options) {
  await initRepository(scratch);
  // With the repository as an alternate, fast-import skips objects that its packs already have.
  const env = { GIT_ALTERNATE_OBJECT_DIRECTORIES: JSON.stringify(join(repository, 'objects')) };
  const child = git.spawn(scratch, [...FAST_IMPORT_ARGS, '--export-marks=marks'], { env, signal });
  const done = waitForSuccess(child);
  const blobs: StagedBlob[] = [];
  child.stdout.resume();
  const send = (data: Buffer | string): Promise<void> =>
    new Promise((resolve, reject) => {
      child.stdin.write(data, (error) => (error ? done.then(() => reject(error), reject) : resolve()));
    });
  return {
    async add(size: number, chunks: AsyncIterable<Buffer> | Iterable<Buffer>): Promise<StagedBlob> {
      const blob = { oid: '' };
      await send(`blob\nmark :${blobs.push(blob)}\ndata ${size}\n`);
      let sent = 0;
      for await (const chunk of chunks) {
        sent += chunk.length;
        // Git would read any extra bytes as commands.
        if (sent > size) break;
        await send(chunk);
      }
      if (sent !== size) throw new Error('a file did not have the size that was given for it');
      return blob;
    },
    /** Finishes the import. Resolves to the pack's file names, with the index last. */
    async end(): Promise<string[]> {
      child.stdin.end();
      await done;
      for (const [, mark, oid = ''] of (await readFile(join(scratch, 'marks'), 'latin1')).matchAll(/:(\d+) (\w+)/g))
        Object.assign(blobs[Number(mark) - 1] ?? {}, { oid });
      const names = await readdir(join(scratch, 'objects/pack'));
      return ['.pack', '.idx'].flatMap((ending) => names.filter((name) => name.endsWith(ending)));
    },
    async stop(): Promise<void> {
      child.kill();
      await done.catch(() => {});
      await removeTree(scratch);
    },
  };
}

/** Runs `use` with a new staging area, and then discards whatever was not moved into the repository. */
export async function withObjectStaging<T>(options: Options, use: (staging: ObjectStaging) => Promise<T>): Promise<T> {
  const { repository, scratch } = options;
  const loose = new Map<string, Uint8Array>();
  const memoryLeft = { ...IN_MEMORY_LIMITS };
  let importing: ReturnType<typeof startFastImport> | undefined;
  let packs: string[] = [];
  let bytes = 0;

  // isomorphic-git encodes the objects. Its own writes are neither atomic nor synced, so this fake file system captures
  // them.
  const { writeBlob, writeCommit, writeTree } = isomorphicGit();
  const absent = (): Promise<never> => Promise.reject(Object.assign(new Error('absent'), { code: 'ENOENT' }));
  async function writeFile(path: string, data: Uint8Array): Promise<void> {
    if (!loose.has(path)) bytes += data.length;
    loose.set(path, data);
  }
  const sink = { fs: { promises: { ...fs.promises, readFile: absent, stat: absent, writeFile } }, gitdir: repository };

  async function writeLooseObjects(reader: ObjectReader | undefined): Promise<string[]> {
    const fresh: [string, Uint8Array][] = [];
    for (const [path, data] of loose) {
      const oid = path.slice(-41).replace('/', '');
      if (loose.size <= DEDUPLICATE_THRESHOLD || !(await reader?.open(oid))) fresh.push([path, data]);
    }
    loose.clear();
    const folders = [...new Set(fresh.map(([path]) => dirname(path)))];
    const created = await Promise.all(folders.map((folder) => mkdir(folder, { recursive: true })));
    while (fresh.length > 0)
      await Promise.all(fresh.splice(0, PARALLEL_WRITES).map(([path, data]) => writeDurably(path, data, 0o444)));
    return created.some(Boolean) ? [join(repository, 'objects')] : [];
  }

  try {
    return await use({
      async blob(size, chunks) {
        if (memoryLeft.files > 0 && size <= memoryLeft.bytes) {
          Object.assign(memoryLeft, { files: memoryLeft.files - 1, bytes: memoryLeft.bytes - size });
          const parts: Buffer[] = [];
          for await (const chunk of chunks) parts.push(chunk);
          return { oid: await writeBlob({ ...sink, blob: Buffer.concat(parts) }) };
        }
        importing ??= startFastImport(options);
        return (await importing).add(size, chunks);
      },
      async endBlobs() {
        packs = (await (await importing)?.end()) ?? [];
        for (const name of packs) bytes += (await stat(join(scratch, 'objects/pack', name))).size;
      },
      tree: (tree) => writeTree({ ...sink, tree }),
      commit: (commit) => writeCommit({ ...sink, commit }),
      bytes: () => bytes,
      async moveIntoRepository(reader) {
        const changed = packs.length > 0 ? [join(repository, 'objects/pack')] : [];
        for (const name of packs.splice(0))
          await rename(join(scratch, 'objects/pack', name), join(repository, 'objects/pack', name));
        await Promise.all([...changed, ...(await writeLooseObjects(reader))].map(syncPath));
      },
    });
  } finally {
    await importing?.then(
      ({ stop }) => stop(),
      () => removeTree(scratch),
    );
  }
}
