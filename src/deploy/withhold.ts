import type { WithheldReason } from '../blobs/manifest.js';

/** Dot-names that exist to be published. */
const PUBLIC_DOT_NAMES = new Set(['.well-known', '.buildinfo', '.nojekyll']);

const LFS_POINTER = 'version https://git-lfs.github.com/spec/v1';

export function withheldByName(name: string): WithheldReason | undefined {
  // U+FFFD stands where the name's bytes were not UTF-8.
  if (/[\p{Cc}\ufffd/\\]/u.test(name) || name === '') return 'bad-name';
  if (name.startsWith('.') ? !PUBLIC_DOT_NAMES.has(name) : name.toLowerCase().endsWith('.env')) return 'hidden';
  return undefined;
}

export function withheldByContent(content: Buffer): WithheldReason | undefined {
  return content.toString('latin1', 0, LFS_POINTER.length) === LFS_POINTER ? 'lfs-pointer' : undefined;
}
