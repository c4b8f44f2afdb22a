import { formatBytes, formatCount } from '../../lib/text/units.js';
import { type Html, html } from '../../web/html.js';
import { SHARED_PLACEHOLDER } from '../../web/page.js';
import type { ListingEntry } from './folder-listing.js';
import type { CachedRender } from './render-job.js';
import { type ViewerContent, type ViewerLocation, viewerLink, viewerPath } from './viewer-layout.js';

const ENTRIES_PER_PAGE = 300;

export interface ShownFolder {
  entries: ListingEntry[];
  /** The page number, starting at 1. */
  page: number;
  readme: CachedRender | undefined;
  /** Whether images are shown as thumbnails instead of listed by name. */
  gallery: boolean;
}

function pager(location: ViewerLocation, page: number, pages: number): Html | false {
  const link = (to: number, rel: string, text: string): Html =>
    to < 1 || to > pages
      ? html`<span></span>`
      : html`<a class="button" rel="${rel}" href="?page=${to}${location.embed && '&embed=1'}">${text}</a>`;
  const position = html`<span class="quiet">Page ${page} of ${pages}</span>`;
  const [before, after] = [link(page - 1, 'prev', 'Previous'), link(page + 1, 'next', 'Next')];
  return pages > 1 && html`<nav class="steps" aria-label="Pages">${before}${position}${after}</nav>`;
}

/** Builds the content of a folder's listing page. */
export function folderPageContent(
  location: ViewerLocation,
  { entries, readme, gallery, ...requested }: ShownFolder,
): ViewerContent {
  const pages = Math.max(1, Math.ceil(entries.length / ENTRIES_PER_PAGE));
  const page = Math.min(Math.max(1, requested.page), pages);
  const shown = entries.slice((page - 1) * ENTRIES_PER_PAGE, page * ENTRIES_PER_PAGE);
  const isPicture = ({ kind }: ListingEntry): boolean => gallery && kind === 'image';
  const [pictures, others] = [shown.filter(isPicture), shown.filter((each) => !isPicture(each))];
  const segmentsOf = ({ name }: ListingEntry): string[] => [...location.segments, name];

  const row = (each: ListingEntry): Html =>
    html`<li><a class="${each.kind}" href="${viewerLink(location, segmentsOf(each), each.kind === 'folder')}">${each.name}</a>
<span class="quiet">${each.kind === 'folder' ? formatCount(each.entry.files, 'file') : formatBytes(each.entry.size)}</span></li>`;
  const tile = (each: ListingEntry): Html =>
    html`<li><a href="${viewerLink(location, segmentsOf(each))}"><img src="${viewerPath(location, segmentsOf(each))}?raw=1" alt="" loading="lazy"><span>${each.name}</span></a></li>`;

  return {
    ...readme,
    about: formatCount(entries.length, 'item'),
    image: pictures[0] && viewerPath(location, segmentsOf(pictures[0])),
    main: [
      entries.length === 0 && html`<p class="empty">This folder has nothing that can be shown.</p>`,
      others.length > 0 && html`<ul class="listing">${others.map(row)}</ul>`,
      pictures.length > 0 && html`<ul class="gallery">${pictures.map(tile)}</ul>`,
      pager(location, page, pages),
      readme && SHARED_PLACEHOLDER,
    ],
  };
}
