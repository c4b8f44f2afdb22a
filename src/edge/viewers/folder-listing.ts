import { CONTROL_FILES } from '../../core/apps/rules/site-rules.js';
import type { FileEntry, FolderEntry, ManifestFolder } from '../../storage/blobs/manifest.js';
import { type FileKind, fileKindOf } from './file-kinds.js';

/**
 * A folder with more entries than this is listed in git's order, because a locale-aware sort would block other requests
 * for too long.
 */
const MAX_SORTED_ENTRIES = 5000;
const collator = new Intl.Collator('en', { numeric: true });

export type ListingEntry = { name: string } & (
  | { kind: 'folder'; entry: FolderEntry }
  | { kind: FileKind; entry: FileEntry }
);

const listings = new WeakMap<ManifestFolder, ListingEntry[]>();

/**
 * Lists a folder for display: subfolders first, then files, in natural order (2 before 10). At the site's root, the
 * files that configure the site (`CONTROL_FILES`) are hidden.
 */
export function listFolderEntries(folder: ManifestFolder, isRoot: boolean): ListingEntry[] {
  let all = listings.get(folder);
  if (!all) {
    const found = [...folder].flatMap(([name, entry]): ListingEntry[] => {
      if (entry.type === 'folder') return [{ name, kind: 'folder', entry }];
      return entry.type === 'file' ? [{ name, kind: fileKindOf(name, entry), entry }] : [];
    });
    if (found.length <= MAX_SORTED_ENTRIES) found.sort((a, b) => collator.compare(a.name, b.name));
    all = [...found.filter(({ kind }) => kind === 'folder'), ...found.filter(({ kind }) => kind !== 'folder')];
    listings.set(folder, all);
  }
  return isRoot ? all.filter(({ name }) => !CONTROL_FILES.has(name)) : all;
}
