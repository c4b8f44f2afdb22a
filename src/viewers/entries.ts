import { CONTROL_FILES } from '../apps/rules/site-rules.js';
import type { FileEntry, Folder, FolderEntry } from '../blobs/manifest.js';
import { type Kind, kindOf } from './kinds.js';

/** Larger folders keep git's order, because a locale-aware sort would block other requests. */
const MOST_SORTED = 5000;
const collator = new Intl.Collator('en', { numeric: true });

export type Listed = { name: string } & ({ kind: 'folder'; entry: FolderEntry } | { kind: Kind; entry: FileEntry });

const listings = new WeakMap<Folder, Listed[]>();

/**
 * Lists a folder for display: subfolders first, then files, in natural order (2 before 10). Control files are hidden at
 * the root.
 */
export function entriesOf(folder: Folder, isTop: boolean): Listed[] {
  let all = listings.get(folder);
  if (!all) {
    const found = [...folder].flatMap(([name, entry]): Listed[] => {
      if (entry.type === 'folder') return [{ name, kind: 'folder', entry }];
      return entry.type === 'file' ? [{ name, kind: kindOf(name, entry), entry }] : [];
    });
    if (found.length <= MOST_SORTED) found.sort((a, b) => collator.compare(a.name, b.name));
    all = [...found.filter(({ kind }) => kind === 'folder'), ...found.filter(({ kind }) => kind !== 'folder')];
    listings.set(folder, all);
  }
  return isTop ? all.filter(({ name }) => !CONTROL_FILES.has(name)) : all;
}
