import type { FileEntry } from '../blobs/manifest.js';
import { type Html, html } from '../lib/html.js';
import { count, formatBytes } from '../lib/units.js';
import { SHARED } from '../pages/page.js';
import type { Listed } from './entries.js';
import { type Content, linkTo, type Place, pathTo } from './frame.js';
import type { Kind } from './kinds.js';
import type { Kept } from './render-job.js';

export interface ShownFile {
  name: string;
  kind: Kind;
  entry: FileEntry;
  /** The entries of the folder that contains the file. */
  siblings: Listed[];
  rendered: Kept | undefined;
}

function downloadLink(place: Place, style = ''): Html {
  return html`<a class="button ${style}" href="${pathTo(place, place.segments)}?download=1" rel="nofollow">Download</a>`;
}

function offer(name: string, text: string, link?: Html): Html {
  return html`<div class="offer"><h2>${name}</h2><p class="quiet">${text}</p>${link}</div>`;
}

function neighbours(place: Place, { name, siblings }: ShownFile): Html | false {
  const images = siblings.filter(({ kind }) => kind === 'image').map((each) => each.name);
  const at = images.indexOf(name);
  const link = (other: string | undefined, rel: string, text: string): Html =>
    other === undefined
      ? html`<span></span>`
      : html`<a class="button" rel="${rel}" href="${linkTo(place, [...place.segments.slice(0, -1), other])}">${text}</a>`;
  const [before, after] = [link(images[at - 1], 'prev', 'Previous'), link(images[at + 1], 'next', 'Next')];
  const position = html`<span class="quiet">${at + 1} of ${images.length}</span>`;
  return (
    at >= 0 && images.length > 1 && html`<nav class="steps" aria-label="Images">${before}${position}${after}</nav>`
  );
}

function viewOf(place: Place, file: ShownFile): Omit<Content, 'about'> {
  const { name, kind, rendered } = file;
  const path = pathTo(place, place.segments);
  const raw = `${path}?raw=1`;
  if (rendered) return { ...rendered, main: SHARED };
  if (kind === 'image') {
    const main = html`<img class="media" src="${raw}" alt="${name}">${neighbours(place, file)}`;
    return { main, image: path, script: 'steps.js' };
  }
  if (kind === 'audio') return { main: html`<audio class="media" controls preload="metadata" src="${raw}"></audio>` };
  if (kind === 'video')
    return { main: html`<video class="media" controls playsinline preload="metadata" src="${raw}"></video>` };
  if (kind === 'pdf') return { main: html`<iframe class="document" title="${name}" src="${raw}"></iframe>` };
  return { main: offer(name, 'This kind of file cannot be shown here.', downloadLink(place, 'primary')) };
}

/** Builds the content of a file's viewer page. */
export function fileContent(place: Place, file: ShownFile): Content {
  const raw = html`<a class="button" href="${pathTo(place, place.segments)}?raw=1">${file.kind === 'pdf' ? 'Open' : 'Raw'}</a>`;
  const actions = [(file.rendered || file.kind !== 'unknown') && raw, downloadLink(place)];
  return { ...viewOf(place, file), about: formatBytes(file.entry.size), actions };
}

/**
 * Builds the page for a file with a download limit. It only offers a download, because showing the file would be one.
 */
export function limitedContent(place: Place, name: string, { size }: FileEntry, left: number): Content {
  const about = formatBytes(size);
  if (left <= 0)
    return { status: 410, about, main: offer(name, 'Its downloads are used up. Ask whoever sent you here for more.') };
  return { about, main: offer(name, `${about}. ${count(left, 'download')} left.`, downloadLink(place, 'primary')) };
}
