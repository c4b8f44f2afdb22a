import { CONTROL_FILES, isOnlyFiles } from '../apps/rules/site-rules.js';
import type { FileEntry, Manifests } from '../blobs/manifest.js';
import type { Page } from '../pages/page.js';
import type { Downloads } from './downloads.js';
import { entriesOf, type Listed } from './entries.js';
import { fileContent, limitedContent } from './file-page.js';
import { folderContent } from './folder-page.js';
import { framed, type Place } from './frame.js';
import { kindOf } from './kinds.js';
import type { Kept } from './render-job.js';
import type { Renderer } from './renderer.js';

export interface Viewed {
  id: string;
  manifest: string;
  /** How many times each file can be downloaded, or null for no limit. */
  downloads: number | null;
}

/** Builds the viewer pages and folder listings of a site that is only a collection of files. */
export interface Viewers {
  /** Resolves to whether a site uses viewers, which it does if it has no index.html and no rules at its root. */
  apply(site: Viewed): Promise<boolean>;
  /** Lists a folder, or resolves to undefined if there is no folder at that path. */
  list(site: Viewed, segments: string[]): Promise<Listed[] | undefined>;
  /** Builds a file's viewer page, or resolves to undefined for an HTML file, which is served as it is. */
  file(site: Viewed, place: Place, entry: FileEntry): Promise<Page | undefined>;
  folder(site: Viewed, place: Place, entries: Listed[], page: number): Promise<Page>;
}

export function createViewers(options: { manifests: Manifests; renderer: Renderer; downloads: Downloads }): Viewers {
  const { manifests, renderer, downloads } = options;

  async function list({ manifest }: Viewed, segments: string[]): Promise<Listed[] | undefined> {
    const found = await manifests.find(manifest, segments);
    if (found?.entry.type !== 'folder' || CONTROL_FILES.has(found.path[0] ?? '')) return undefined;
    return entriesOf(await manifests.folder(found.entry.hash), found.path.length === 0);
  }

  async function render({ id }: Viewed, name: string, entry: FileEntry): Promise<Kept | undefined> {
    const known = kindOf(name, entry);
    const kind = known === 'unknown' ? 'text' : known;
    const isText = kind === 'text' || kind === 'markdown' || kind === 'table' || kind === 'json';
    return isText ? renderer.render({ siteId: id, kind, name, entry }) : undefined;
  }

  return {
    list,
    apply: ({ manifest }) => isOnlyFiles(manifests, manifest),
    async file(site, place, entry) {
      const name = place.segments.at(-1) ?? '';
      if (site.downloads !== null) {
        const left = await downloads.left({ id: site.id, downloads: site.downloads }, entry.hash);
        return framed(place, limitedContent(place, name, entry, left));
      }
      const kind = kindOf(name, entry);
      if (kind === 'page') return undefined;
      const siblings = (await list(site, place.segments.slice(0, -1))) ?? [];
      return framed(
        place,
        fileContent(place, { name, kind, entry, siblings, rendered: await render(site, name, entry) }),
      );
    },
    async folder(site, place, entries, page) {
      const open = site.downloads === null;
      const found = open ? entries.find(({ name }) => /^(readme|index)\.(md|markdown)$/i.test(name)) : undefined;
      const readme = found?.entry.type === 'file' ? await render(site, found.name, found.entry) : undefined;
      return framed(place, folderContent(place, { entries, page, readme, gallery: open }));
    },
  };
}
