import { CONTROL_FILES, isOnlyFiles } from '../../core/apps/rules/site-rules.js';
import type { FileEntry, Manifests } from '../../storage/blobs/manifest.js';
import type { Page } from '../../web/page.js';
import type { DownloadLimits } from './download-limits.js';
import { fileKindOf } from './file-kinds.js';
import { filePageContent, limitedFilePageContent } from './file-page.js';
import { type ListingEntry, listFolderEntries } from './folder-listing.js';
import { folderPageContent } from './folder-page.js';
import type { CachedRender } from './render-job.js';
import type { Renderer } from './renderer.js';
import { type ViewerLocation, viewerPage } from './viewer-layout.js';

export interface ViewedSite {
  id: string;
  manifest: string;
  /** How many times each file can be downloaded, or null for no limit. */
  downloads: number | null;
}

/** Builds the viewer pages and folder listings of a site that is only a collection of files. */
export interface Viewers {
  /** Resolves to whether a site uses viewers, which it does if it has no index.html and no rules at its root. */
  usesViewers(site: ViewedSite): Promise<boolean>;
  /** Lists a folder, or resolves to undefined if there is no folder at that path. */
  list(site: ViewedSite, segments: string[]): Promise<ListingEntry[] | undefined>;
  /** Builds a file's viewer page, or resolves to undefined for an HTML file, which is served as it is. */
  filePage(site: ViewedSite, location: ViewerLocation, entry: FileEntry): Promise<Page | undefined>;
  folderPage(site: ViewedSite, location: ViewerLocation, entries: ListingEntry[], page: number): Promise<Page>;
}

export function createViewers(options: {
  manifests: Manifests;
  renderer: Renderer;
  downloadLimits: DownloadLimits;
}): Viewers {
  const { manifests, renderer, downloadLimits } = options;

  async function list({ manifest }: ViewedSite, segments: string[]): Promise<ListingEntry[] | undefined> {
    const found = await manifests.find(manifest, segments);
    if (found?.entry.type !== 'folder' || CONTROL_FILES.has(found.path[0] ?? '')) return undefined;
    return listFolderEntries(await manifests.folder(found.entry.hash), found.path.length === 0);
  }

  async function render({ id }: ViewedSite, name: string, entry: FileEntry): Promise<CachedRender | undefined> {
    const known = fileKindOf(name, entry);
    const kind = known === 'unknown' ? 'text' : known;
    const isText = kind === 'text' || kind === 'markdown' || kind === 'table' || kind === 'json';
    return isText ? renderer.render({ siteId: id, kind, name, entry }) : undefined;
  }

  return {
    list,
    usesViewers: ({ manifest }) => isOnlyFiles(manifests, manifest),
    async filePage(site, location, entry) {
      const name = location.segments.at(-1) ?? '';
      if (site.downloads !== null) {
        const downloadsLeft = await downloadLimits.remaining({ id: site.id, downloads: site.downloads }, entry.hash);
        return viewerPage(location, limitedFilePageContent(location, name, entry, downloadsLeft));
      }
      const kind = fileKindOf(name, entry);
      if (kind === 'page') return undefined;
      const siblings = (await list(site, location.segments.slice(0, -1))) ?? [];
      return viewerPage(
        location,
        filePageContent(location, { name, kind, entry, siblings, rendered: await render(site, name, entry) }),
      );
    },
    async folderPage(site, location, entries, page) {
      const isUnlimited = site.downloads === null;
      const found = isUnlimited ? entries.find(({ name }) => /^(readme|index)\.(md|markdown)$/i.test(name)) : undefined;
      const readme = found?.entry.type === 'file' ? await render(site, found.name, found.entry) : undefined;
      return viewerPage(location, folderPageContent(location, { entries, page, readme, gallery: isUnlimited }));
    },
  };
}
