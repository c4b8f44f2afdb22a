import { type Html, html } from '../lib/html.js';
import { count, formatBytes } from '../lib/units.js';
import { SHARED } from '../pages/page.js';
import type { Listed } from './entries.js';
import { type Content, linkTo, type Place, pathTo } from './frame.js';
import type { Kept } from './render-job.js';

const ON_A_PAGE = 300;

export interface ShownFolder {
  entries: Listed[];
  /** The page number, starting at 1. */
  page: number;
  readme: Kept | undefined;
  /** Whether images are shown as thumbnails instead of listed by name. */
  gallery: boolean;
}

function pager(place: Place, page: number, pages: number): Html | false {
  const link = (to: number, rel: string, text: string): Html =>
    to < 1 || to > pages
      ? html`<span></span>`
      : html`<a class="button" rel="${rel}" href="?page=${to}${place.embed && '&embed=1'}">${text}</a>`;
  const position = html`<span class="quiet">Page ${page} of ${pages}</span>`;
  const [before, after] = [link(page - 1, 'prev', 'Previous'), link(page + 1, 'next', 'Next')];
  return pages > 1 && html`<nav class="steps" aria-label="Pages">${before}${position}${after}</nav>`;
}

/** Builds the content of a folder's listing page. */
export function folderContent(place: Place, { entries, readme, gallery, ...asked }: ShownFolder): Content {
  const pages = Math.max(1, Math.ceil(entries.length / ON_A_PAGE));
  const page = Math.min(Math.max(1, asked.page), pages);
  const shown = entries.slice((page - 1) * ON_A_PAGE, page * ON_A_PAGE);
  const isPicture = ({ kind }: Listed): boolean => gallery && kind === 'image';
  const [pictures, others] = [shown.filter(isPicture), shown.filter((each) => !isPicture(each))];
  const inside = ({ name }: Listed): string[] => [...place.segments, name];

  const row = (each: Listed): Html =>
    html`<li><a class="${each.kind}" href="${linkTo(place, inside(each), each.kind === 'folder')}">${each.name}</a>
<span class="quiet">${each.kind === 'folder' ? count(each.entry.files, 'file') : formatBytes(each.entry.size)}</span></li>`;
  const tile = (each: Listed): Html =>
    html`<li><a href="${linkTo(place, inside(each))}"><img src="${pathTo(place, inside(each))}?raw=1" alt="" loading="lazy"><span>${each.name}</span></a></li>`;

  return {
    ...readme,
    about: count(entries.length, 'item'),
    image: pictures[0] && pathTo(place, inside(pictures[0])),
    main: [
      entries.length === 0 && html`<p class="empty">This folder has nothing that can be shown.</p>`,
      others.length > 0 && html`<ul class="listing">${others.map(row)}</ul>`,
      pictures.length > 0 && html`<ul class="gallery">${pictures.map(tile)}</ul>`,
      pager(place, page, pages),
      readme && SHARED,
    ],
  };
}
