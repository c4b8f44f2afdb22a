import { type Html, type HtmlPart, html } from '../../web/html.js';
import { INLINE_STYLES, type Page } from '../../web/page.js';
import type { CachedRender } from './render-job.js';

/** The site, origin and path of a viewer page. */
export interface ViewerLocation {
  site: string;
  origin: string;
  /** The path prefix under which the site is mounted. Empty at the root. */
  prefix: string;
  segments: string[];
  /** Whether to show only the content, for embedding in another page's frame. */
  embed: boolean;
  /** Whether the site has no owner. Its pages then link to the abuse report form. */
  anonymous: boolean;
}

export interface ViewerContent extends Partial<CachedRender> {
  status?: number;
  main: HtmlPart;
  /** A short summary shown beside the name, such as the file's size. */
  about: string;
  actions?: HtmlPart;
  /** The path of a picture for link previews. */
  image?: string;
}

export function viewerPath({ prefix }: ViewerLocation, segments: string[], isFolder = false): string {
  return `${prefix}/${segments.map(encodeURIComponent).join('/')}${isFolder && segments.length > 0 ? '/' : ''}`;
}

/** Returns a link to another viewer page. In an embedded page, the link keeps `?embed=1`. */
export function viewerLink(location: ViewerLocation, segments: string[], isFolder = false): string {
  return viewerPath(location, segments, isFolder) + (location.embed ? '?embed=1' : '');
}

function breadcrumbs(location: ViewerLocation, about: string): Html {
  const { site, segments } = location;
  const above = [site, ...segments].slice(0, -1);
  const steps = above.map(
    (name, depth) => html`<a href="${viewerLink(location, segments.slice(0, depth), true)}">${name}</a> / `,
  );
  return html`<nav aria-label="Path">${steps}<h1>${segments.at(-1) ?? site}</h1> <span class="about">${about}</span></nav>`;
}

/** Wraps content in the viewers' common layout: breadcrumbs, actions, link-preview tags and scripts. */
export function viewerPage(location: ViewerLocation, content: ViewerContent): Page {
  const { site, origin, prefix, segments, embed } = location;
  const { about, actions, image, script, diagrams } = content;
  const title = content.title || segments.at(-1) || site;
  const description = content.description || about;
  const tags = { title, description, type: 'website', site_name: site, url: origin + viewerPath(location, segments) };
  const report = location.anonymous && html`<footer><a href="${prefix}/_berth/report">Report abuse</a></footer>`;
  return {
    status: content.status,
    shared: content.shared,
    title,
    prefix,
    assets: ['viewer.css', ...(script ? [script] : []), ...(diagrams ? ['diagrams.js'] : [])],
    libraries: [...(script === 'table.js' ? ['papaparse.js'] : []), ...(diagrams ? ['mermaid.js'] : [])],
    policy: {
      'media-src': "'self'",
      'frame-src': "'self'",
      'frame-ancestors': embed ? '*' : "'self'",
      ...(diagrams && INLINE_STYLES),
    },
    head: html`<meta name="description" content="${description}">
${Object.entries(tags).map(([name, value]) => html`<meta property="og:${name}" content="${value}">`)}
${image && html`<meta property="og:image" content="${origin}${image}?raw=1">`}
<meta name="twitter:card" content="${image ? 'summary_large_image' : 'summary'}">`,
    body: embed
      ? html`<main class="embedded">${content.main}</main>`
      : html`<header class="bar">${breadcrumbs(location, about)}<div class="actions">${actions}</div></header>
<main>${content.main}</main>${report}`,
  };
}
