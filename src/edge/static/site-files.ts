import { CONTROL_FILES } from '../../core/apps/rules/site-rules.js';
import type { FileEntry, Manifests, ResolvedEntry } from '../../storage/blobs/manifest.js';

export interface SiteFile {
  entry: FileEntry;
  name: string;
  /**
   * Whether the file's canonical URL ends in a slash. Relative links in a folder's index page work only with the slash.
   */
  trailingSlash: boolean;
}

/**
 * Finds the file for a URL path: the exact file, or else the folder's index.html, or else the same name with `.html`.
 */
export async function findSiteFile(
  manifests: Manifests,
  manifest: string,
  segments: string[],
): Promise<SiteFile | undefined> {
  async function find(path: string[]): Promise<ResolvedEntry['entry'] | undefined> {
    const found = await manifests.find(manifest, path);
    return CONTROL_FILES.has(found?.path[0] ?? '') ? undefined : found?.entry;
  }

  const last = segments.at(-1);
  const exact = await find(segments);
  if (exact?.type === 'file') return { entry: exact, name: last ?? '', trailingSlash: false };
  const index = exact && (await find([...segments, 'index.html']));
  if (index?.type === 'file') return { entry: index, name: 'index.html', trailingSlash: true };
  const page = last === undefined ? undefined : await find([...segments.slice(0, -1), `${last}.html`]);
  return page?.type === 'file' ? { entry: page, name: `${last}.html`, trailingSlash: false } : undefined;
}
