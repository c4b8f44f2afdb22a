import { CONTROL_FILES } from '../apps/rules/site-rules.js';
import type { Manifests } from '../blobs/manifest.js';
import { html } from '../lib/html.js';
import { count, formatBytes } from '../lib/units.js';
import type { Notice } from './notice.js';

const MOST_SHOWN = 2000;

/** The page of a folder, in a site that has no index.html at its top and so is only files. */
export async function listing(
  manifests: Manifests,
  manifest: string,
  { segments, trailingSlash }: { segments: string[]; trailingSlash: boolean },
): Promise<Notice | undefined> {
  const top = await manifests.folder(manifest);
  const found = top.has('index.html') || top.has('_redirects') ? undefined : await manifests.find(manifest, segments);
  if (found?.entry.type !== 'folder' || CONTROL_FILES.has(found.path[0] ?? '')) return undefined;
  const entries = [...(await manifests.folder(found.entry.hash))].flatMap(([name, entry]) =>
    (entry.type === 'file' || entry.type === 'folder') && !CONTROL_FILES.has(found.path[0] ?? name)
      ? { name, size: entry.size, href: `./${encodeURIComponent(name)}${entry.type === 'folder' ? '/' : ''}` }
      : [],
  );
  const [only] = entries;
  const lone = segments.length === 0 && entries.length === 1 ? only?.href : undefined;
  const location = trailingSlash || segments.length === 0 ? lone : `./${encodeURIComponent(segments.at(-1) ?? '')}/`;
  if (location) return { status: 302, title: 'Found', text: location, headers: { location } };

  const shown = entries.slice(0, MOST_SHOWN);
  return {
    status: 200,
    title: `/${segments.join('/')}`,
    text: `${count(entries.length, 'item')}${entries.length > MOST_SHOWN ? `, of which these are the first` : ''}`,
    more: html`<ul>${shown.map(({ name, size, href }) => html`<li><a href="${href}">${name}</a> ${formatBytes(size)}</li>`)}</ul>`,
    forPrograms: shown.map(({ href }) => href.slice(2)).join(' '),
  };
}
