import { extname } from 'node:path';
import { charset, lookup } from 'mime-types';
import type { FileEntry } from '../blobs/manifest.js';

/** Where the registry's first choice is not what browsers need. */
const PINNED = new Map([
  ['.mp4', 'video/mp4'],
  ['.js', 'text/javascript'],
  ['.mjs', 'text/javascript'],
  ['.cjs', 'text/javascript'],
  ['.wav', 'audio/wav'],
  ['.flac', 'audio/flac'],
]);

/** Things a page loads, as opposed to pages. An HTML fallback in their place only hides that they are missing. */
const ASSET =
  /\.([cm]?js|css|map|json|wasm|webmanifest|xml|txt|png|jpe?g|gif|webp|avif|svg|ico|woff2?|[ot]tf|eot|mp[34]|webm|ogg|wav|pdf|zip|gz)$/i;

export function isAssetName(name: string): boolean {
  return ASSET.test(name);
}

/** A charset is claimed only for a file that is UTF-8, so that any other can still declare its own. */
export function contentType(name: string, { text }: Pick<FileEntry, 'text'>): string {
  const extension = extname(name).toLowerCase();
  // .ts is both a video segment and TypeScript.
  const known = text && extension === '.ts' ? false : (PINNED.get(extension) ?? lookup(extension));
  const type = known || (text ? 'text/plain' : 'application/octet-stream');
  return text && charset(type) ? `${type}; charset=utf-8` : type;
}
