import { extname } from 'node:path';
import { charset, lookup } from 'mime-types';
import type { FileEntry } from '../../storage/blobs/manifest.js';

/** Overrides for extensions where the first choice of `mime-types` is not what browsers need. */
const TYPE_OVERRIDES = new Map([
  ['.mp4', 'video/mp4'],
  ['.js', 'text/javascript'],
  ['.mjs', 'text/javascript'],
  ['.cjs', 'text/javascript'],
  ['.wav', 'audio/wav'],
  ['.flac', 'audio/flac'],
]);

/**
 * Matches files that a page loads, as opposed to pages. Serving an HTML fallback for one would only hide that it is
 * missing.
 */
const ASSET =
  /\.([cm]?js|css|map|json|wasm|webmanifest|xml|txt|png|jpe?g|gif|webp|avif|svg|ico|woff2?|[ot]tf|eot|mp[34]|webm|ogg|wav|pdf|zip|gz)$/i;

export function isAssetName(name: string): boolean {
  return ASSET.test(name);
}

/**
 * Returns a file's Content-Type. A charset is added only if the file is UTF-8, so that other files can still declare
 * their own.
 */
export function contentType(name: string, { text }: Pick<FileEntry, 'text'>): string {
  const extension = extname(name).toLowerCase();
  // .ts is both a video segment and TypeScript.
  const known = text && extension === '.ts' ? false : (TYPE_OVERRIDES.get(extension) ?? lookup(extension));
  const type = known || (text ? 'text/plain' : 'application/octet-stream');
  return text && charset(type) ? `${type}; charset=utf-8` : type;
}
