import type { WithheldReason } from '../../storage/blobs/manifest.js';

/** Dotfiles and dot-folders that are meant to be published. */
const PUBLIC_DOT_NAMES = new Set(['.well-known', '.buildinfo', '.nojekyll']);

const LFS_POINTER = 'version https://git-lfs.github.com/spec/v1';

/** Returns the reason that an entry with this name must not be served, if any. */
export function withheldByName(name: string): WithheldReason | undefined {
  // U+FFFD marks bytes of the name that were not valid UTF-8.
  if (/[\p{Cc}\ufffd/\\]/u.test(name) || name === '') return 'bad-name';
  if (name.startsWith('.') ? !PUBLIC_DOT_NAMES.has(name) : name.toLowerCase().endsWith('.env')) return 'hidden';
  return undefined;
}

/** Returns the reason that a file with this content must not be served, if any. */
export function withheldByContent(content: Buffer): WithheldReason | undefined {
  return content.toString('latin1', 0, LFS_POINTER.length) === LFS_POINTER ? 'lfs-pointer' : undefined;
}
