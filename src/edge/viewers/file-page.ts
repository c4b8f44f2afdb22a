import { formatBytes, formatCount } from '../../lib/text/units.js';
import type { FileEntry } from '../../storage/blobs/manifest.js';
import { type Html, html } from '../../web/html.js';
import { SHARED_PLACEHOLDER } from '../../web/page.js';
import type { FileKind } from './file-kinds.js';
import type { ListingEntry } from './folder-listing.js';
import type { CachedRender } from './render-job.js';
import { type ViewerContent, type ViewerLocation, viewerLink, viewerPath } from './viewer-layout.js';

export interface ShownFile {
  name: string;
  kind: FileKind;
  entry: FileEntry;
  /** The entries of the folder that contains the file. */
  siblings: ListingEntry[];
  rendered: CachedRender | undefined;
}

function downloadLink(location: ViewerLocation, style = ''): Html {
  return html`<a class="button ${style}" href="${viewerPath(location, location.segments)}?download=1" rel="nofollow">Download</a>`;
}

function downloadCard(name: string, text: string, link?: Html): Html {
  return html`<div class="offer"><h2>${name}</h2><p class="quiet">${text}</p>${link}</div>`;
}

function imageNavigation(location: ViewerLocation, { name, siblings }: ShownFile): Html | false {
  const images = siblings.filter(({ kind }) => kind === 'image').map((each) => each.name);
  const index = images.indexOf(name);
  const link = (other: string | undefined, rel: string, text: string): Html =>
    other === undefined
      ? html`<span></span>`
      : html`<a class="button" rel="${rel}" href="${viewerLink(location, [...location.segments.slice(0, -1), other])}">${text}</a>`;
  const [before, after] = [link(images[index - 1], 'prev', 'Previous'), link(images[index + 1], 'next', 'Next')];
  const position = html`<span class="quiet">${index + 1} of ${images.length}</span>`;
  return (
    index >= 0 && images.length > 1 && html`<nav class="steps" aria-label="Images">${before}${position}${after}</nav>`
  );
}

function viewOf(location: ViewerLocation, file: ShownFile): Omit<ViewerContent, 'about'> {
  const { name, kind, rendered } = file;
  const path = viewerPath(location, location.segments);
  const raw = `${path}?raw=1`;
  if (rendered) return { ...rendered, main: SHARED_PLACEHOLDER };
  if (kind === 'image') {
    const main = html`<img class="media" src="${raw}" alt="${name}">${imageNavigation(location, file)}`;
    return { main, image: path, script: 'image-navigation.js' };
  }
  if (kind === 'audio') return { main: html`<audio class="media" controls preload="metadata" src="${raw}"></audio>` };
  if (kind === 'video')
    return { main: html`<video class="media" controls playsinline preload="metadata" src="${raw}"></video>` };
  if (kind === 'pdf') return { main: html`<iframe class="document" title="${name}" src="${raw}"></iframe>` };
  return { main: downloadCard(name, 'This kind of file cannot be shown here.', downloadLink(location, 'primary')) };
}

/** Builds the content of a file's viewer page. */
export function filePageContent(location: ViewerLocation, file: ShownFile): ViewerContent {
  const raw = html`<a class="button" href="${viewerPath(location, location.segments)}?raw=1">${file.kind === 'pdf' ? 'Open' : 'Raw'}</a>`;
  const actions = [(file.rendered || file.kind !== 'unknown') && raw, downloadLink(location)];
  return { ...viewOf(location, file), about: formatBytes(file.entry.size), actions };
}

/**
 * Builds the page for a file with a download limit. The page has only a download button, because showing the file's
 * content would amount to a download.
 */
export function limitedFilePageContent(
  location: ViewerLocation,
  name: string,
  { size }: FileEntry,
  downloadsLeft: number,
): ViewerContent {
  const about = formatBytes(size);
  if (downloadsLeft <= 0)
    return {
      status: 410,
      about,
      main: downloadCard(name, 'Its downloads are used up. Ask whoever sent you here for more.'),
    };
  return {
    about,
    main: downloadCard(
      name,
      `${about}. ${formatCount(downloadsLeft, 'download')} left.`,
      downloadLink(location, 'primary'),
    ),
  };
}
