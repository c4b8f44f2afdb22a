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
 * Matches the names of assets, such as scripts and images, as opposed to pages. A missing asset gets no HTML fallback
 * page, which would only hide that it is missing.
 */
const ASSET =
  /\.([cm]?js|css|map|json|wasm|webmanifest|xml|txt|png|jpe?g|gif|webp|avif|svg|ico|woff2?|[ot]tf|eot|mp[34]|webm|ogg|wav|pdf|zip|gz)$/i;

export function isAssetName(name: string): boolean {
  return ASSET.test(name);
}

/**
 * Returns a file's Content-Type. A charset is added only if the file is UTF-8, so that a file in another encoding can
 * declare that itself, as in a `<meta>` tag.
 */
export function contentType(name: string, { text }: Pick<FileEntry, 'text'>): string {
  const extension = extname(name).toLowerCase();
  // The extension .ts is used for both video segments and TypeScript. A text file is the latter, and is served as plain
  // text.
  const known = text && extension === '.ts' ? false : (TYPE_OVERRIDES.get(extension) ?? lookup(extension));
  const type = known || (text ? 'text/plain' : 'application/octet-stream');
  return text && charset(type) ? `${type}; charset=utf-8` : type;
}
