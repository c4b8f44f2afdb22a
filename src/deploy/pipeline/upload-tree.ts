import type { TreeEntry } from 'isomorphic-git';
import type { Limits } from '../../config/limits.js';
import { tooManyEntriesError } from '../../core/quotas/limit-errors.js';
import { isomorphicGit } from '../../lib/async/lazy-imports.js';
import { startTimeSlice } from '../../lib/async/time-slice.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ObjectReader, TreeItem } from '../../storage/git/object-reader.js';
import type { ObjectStaging, StagedBlob } from '../../storage/git/object-staging.js';
import { type ArchiveItem, badArchiveError } from './archive.js';

/** Names dropped from uploads: `.git`, which git refuses in a tree, and the metadata files of macOS and Windows. */
const IGNORED_NAMES = /^(\.git|__MACOSX|\._.*|\.DS_Store|Thumbs\.db)$/i;
/** No file system could check out a longer name. */
const MAX_NAME_BYTES = 255;
const MODES = { file: '100644', folder: '040000', link: '120000', submodule: '160000' };
const EXECUTABLE = '100755';

/**
 * A file or link in an upload. Without `blob`, the path is to be deleted. Without `mode`, an existing file keeps its
 * mode.
 */
interface Leaf {
  mode?: string;
  blob?: StagedBlob;
}

export type UploadFolder = Map<string, UploadFolder | Leaf>;

function lookUp(top: UploadFolder, path: string[]): UploadFolder | Leaf | undefined {
  return path.reduce<UploadFolder | Leaf | undefined>(
    (here, name) => (here instanceof Map ? here.get(name) : undefined),
    top,
  );
}

/** Adds a leaf at `path`, and returns the number of folders that it had to create. */
function insertLeaf(top: UploadFolder, path: string[], leaf: Leaf): number {
  let folder = top;
  let createdFolders = 0;
  for (const [index, name] of path.entries()) {
    if (Buffer.byteLength(name) > MAX_NAME_BYTES)
      throw badArchiveError(`The name ${quoted(name)} is longer than ${MAX_NAME_BYTES} bytes.`, 'Shorten it.');
    const existing = folder.get(name);
    const last = index === path.length - 1;
    // Accept a repeat of the same file, because `tar c a a` stores the second `a` as a hard link to the first.
    if (existing === leaf && last) break;
    if (existing && (last || !(existing instanceof Map))) {
      const twice = quoted(path.slice(0, index + 1).join('/'));
      throw badArchiveError(`${twice} is there twice, or is both a folder and a file or link.`, 'Send it once.');
    }
    const next = last ? leaf : (existing ?? new Map());
    folder.set(name, next);
    if (next instanceof Map) folder = next;
    if (!existing && !last) createdFolders++;
  }
  return createdFolders;
}

/** Writes the items' contents to `staging`, and resolves to a tree of their paths. */
export async function ingestArchiveItems(
  items: AsyncIterable<ArchiveItem>,
  staging: ObjectStaging,
  limits: Limits,
): Promise<UploadFolder> {
  const top: UploadFolder = new Map();
  let folders = 0;
  const timeSlice = startTimeSlice();
  for await (const item of items) {
    if (timeSlice.isOver()) await timeSlice.next();
    if (item.kind !== 'delete' && item.path.some((name) => IGNORED_NAMES.test(name))) continue;
    const original = item.kind === 'copy' ? lookUp(top, item.of) : {};
    if (!original || original instanceof Map)
      throw badArchiveError(`${quoted(item.path.join('/'))} is a hard link to no file in the archive.`);
    const leaf: Leaf = original;
    folders += insertLeaf(top, item.path, leaf);
    if (folders > limits.files) throw tooManyEntriesError('folder', limits.files);
    if (item.kind === 'link') {
      if (/^\.gitmodules$/i.test(item.path.at(-1) ?? ''))
        throw badArchiveError('Git refuses a .gitmodules that is a link.', 'Leave it out.');
      const target = Buffer.from(item.target);
      Object.assign(leaf, { mode: MODES.link, blob: await staging.blob(target.length, [target]) });
    } else if (item.kind === 'file' || item.kind === 'stored') {
      leaf.mode = item.executable === undefined ? undefined : item.executable ? EXECUTABLE : MODES.file;
      leaf.blob = item.kind === 'stored' ? item : await staging.blob(item.size, item.chunks);
    }
  }
  await staging.endBlobs();
  if (top.size === 0) throw badArchiveError('The archive has no files.');
  return top;
}

/** Nests a folder under `path`. */
export function nestUnder(path: string[], folder: UploadFolder): UploadFolder {
  return path.reduceRight((inner, name): UploadFolder => new Map([[name, inner]]), folder);
}

/**
 * Rearranges an upload so that the site ends up at `path`, the folder that the app deploys from. This is needed because
 * the archive may hold the whole project, only the site's folder, or only that folder's contents.
 */
export function arrangeUpload(top: UploadFolder, path: string[]): UploadFolder {
  if (path.length > 0 && lookUp(top, path) instanceof Map) return top;
  const [[name, only] = []] = top;
  const site = top.size === 1 && only instanceof Map && name !== '.well-known' ? only : top;
  return lookUp(site, path) instanceof Map ? site : nestUnder(path, site);
}

function toTreeEntry({ name: path, oid, kind, executable }: TreeItem): TreeEntry {
  const type = kind === 'folder' ? 'tree' : kind === 'submodule' ? 'commit' : 'blob';
  return { path, oid, type, mode: kind === 'file' && executable ? EXECUTABLE : MODES[kind] };
}

function pathConflictError(path: string[], why: string, fix: string): BerthError {
  return new BerthError({ code: 'conflict', message: `${quoted(path.join('/'))} ${why}. Nothing was changed.`, fix });
}

/**
 * Writes the git trees for `top`, overlaid on `base` if given, and resolves to the root tree's id. Only the folders
 * that change are read.
 */
export async function writeTrees(
  top: UploadFolder,
  staging: ObjectStaging,
  base?: { reader: ObjectReader; tree: string },
): Promise<string> {
  async function write(
    folder: UploadFolder,
    baseOid: string | undefined,
    folderPath: string[],
  ): Promise<string | undefined> {
    const before = base && baseOid ? await base.reader.tree(baseOid) : [];
    if (before.some(({ name }) => name.includes('\ufffd')))
      throw pathConflictError(folderPath, 'holds a name that is not UTF-8', 'Change that folder with git.');
    const entries = new Map(before.map((item) => [item.name, toTreeEntry(item)]));
    for (const [path, node] of folder) {
      const [old, here] = [entries.get(path), [...folderPath, path]];
      if (old && (node instanceof Map ? old.type !== 'tree' : node.blob && old.type === 'tree'))
        throw pathConflictError(
          here,
          `is a ${old.type === 'tree' ? 'folder' : 'file'}`,
          'Delete it first, in a patch of its own.',
        );
      if (!old && !(node instanceof Map) && !node.blob)
        throw pathConflictError(here, 'is not there to delete', 'Check the path.');
      const oid = node instanceof Map ? await write(node, old?.oid, here) : node.blob?.oid;
      const mode =
        node instanceof Map ? MODES.folder : (node.mode ?? (old?.mode === EXECUTABLE ? EXECUTABLE : MODES.file));
      if (oid) entries.set(path, { path, mode, oid, type: node instanceof Map ? 'tree' : 'blob' });
      else entries.delete(path);
    }
    if (entries.size === 0) return undefined;
    return staging.tree([...entries.values()]).catch((error: unknown) => {
      if (!(error instanceof isomorphicGit().Errors.UnsafeFilepathError)) throw error;
      throw badArchiveError(`Git cannot store the name ${quoted(error.data.filepath)}.`, 'Rename it, or leave it out.');
    });
  }

  const tree = await write(top, base?.tree, []);
  if (tree) return tree;
  throw new BerthError({ code: 'conflict', message: 'That would leave no files.', fix: 'Remove the site instead.' });
}
