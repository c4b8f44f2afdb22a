import fs from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { Errors, type TreeEntry, writeTree } from 'isomorphic-git';
import type { Git } from '../git/git.js';
import { finished } from '../lib/process.js';
import { quoted } from '../lib/text.js';
import { type ArchiveItem, badArchive } from './archive.js';

/** A repository's internals, which git refuses in a tree, and the litter that macOS adds to archives. */
const LEFT_OUT = /^(\.git|__MACOSX|\._.*)$/i;

interface Leaf {
  mode: string;
  /** The number by which `git fast-import` knows the content. */
  mark: number;
}
type Folder = Map<string, Folder | Leaf>;

function lookUp(top: Folder, path: string[]): Folder | Leaf | undefined {
  return path.reduce<Folder | Leaf | undefined>(
    (here, name) => (here instanceof Map ? here.get(name) : undefined),
    top,
  );
}

function place(top: Folder, path: string[], leaf: Leaf): void {
  let folder = top;
  for (const [index, name] of path.entries()) {
    const there = folder.get(name);
    const last = index === path.length - 1;
    // Naming a file twice on tar's command line stores the second as a hard link to the first.
    if (there === leaf && last) return;
    if (there && (last || !(there instanceof Map))) {
      const twice = quoted(path.slice(0, index + 1).join('/'));
      throw badArchive(`${twice} is in the archive twice, or is both a folder and a file or link.`);
    }
    const next = last ? leaf : (there ?? new Map());
    folder.set(name, next);
    if (next instanceof Map) folder = next;
  }
}

/** Fills `top` with the items' names, and yields their contents in `git fast-import`'s language. */
async function* importStream(items: AsyncIterable<ArchiveItem>, top: Folder): AsyncGenerator<Buffer | string> {
  let mark = 0;
  for await (const item of items) {
    if (item.path.some((name) => LEFT_OUT.test(name))) continue;
    if (item.kind === 'copy') {
      const original = lookUp(top, item.of);
      if (!original || original instanceof Map)
        throw badArchive(`${quoted(item.path.join('/'))} is a hard link to no file in the archive.`);
      place(top, item.path, original);
      continue;
    }
    place(top, item.path, {
      mark: ++mark,
      mode: item.kind === 'link' ? '120000' : item.executable ? '100755' : '100644',
    });
    yield `blob\nmark :${mark}\ndata ${item.kind === 'link' ? Buffer.byteLength(item.target) : item.size}\n`;
    yield* item.kind === 'link' ? [item.target] : item.chunks;
    yield '\n';
  }
}

/** Puts the site where the app looks for it, whether the archive holds the project, the site's folder, or its contents. */
function arranged(top: Folder, dir: string): Folder {
  const path = dir.split('/').filter((name) => name !== '' && name !== '.');
  if (path.length > 0 && lookUp(top, path) instanceof Map) return top;
  const [only] = top.values();
  const site = top.size === 1 && only instanceof Map ? only : top;
  if (lookUp(site, path) instanceof Map) return site;
  return path.reduceRight((inner, name): Folder => new Map([[name, inner]]), site);
}

interface Options {
  git: Git;
  /** A scratch repository. */
  gitdir: string;
  items: AsyncIterable<ArchiveItem>;
  /** The app's `dir` setting, for an upload. Without it, the items stay where they are. */
  dir?: string;
  signal: AbortSignal;
}

/** Stores files in a repository, and resolves to their tree's id. System git streams the contents, however large. */
export async function writeSourceTree({ git, gitdir, items, dir, signal }: Options): Promise<string> {
  const top: Folder = new Map();
  const importer = git.spawn(gitdir, ['fast-import', '--quiet', '--depth=0', '--export-marks=marks'], { signal });
  const imported = finished(importer);
  importer.stdout.resume();
  try {
    await pipeline(importStream(items, top), importer.stdin);
  } catch (error) {
    importer.kill();
    await imported.catch(() => {});
    throw error;
  }
  await imported;
  if (top.size === 0) throw badArchive('The archive has no files.');
  const marks = (await readFile(join(gitdir, 'marks'), 'latin1')).split('\n');
  const oids = new Map(marks.map((line) => line.split(' ') as [string, string]));

  async function write(folder: Folder): Promise<string> {
    const tree: TreeEntry[] = [];
    for (const [path, node] of folder) {
      if (node instanceof Map) tree.push({ path, mode: '040000', type: 'tree', oid: await write(node) });
      else tree.push({ path, mode: node.mode, type: 'blob', oid: oids.get(`:${node.mark}`) ?? '' });
    }
    return writeTree({ fs, gitdir, tree }).catch((error: unknown) => {
      if (!(error instanceof Errors.UnsafeFilepathError)) throw error;
      throw badArchive(`Git cannot store the name ${quoted(error.data.filepath)}.`, 'Rename it, or leave it out.');
    });
  }

  return write(dir === undefined ? top : arranged(top, dir));
}
