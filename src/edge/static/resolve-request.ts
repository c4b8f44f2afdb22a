import { headersFor } from '../../core/apps/rules/headers.js';
import { decodeLeniently, decodePathSegments } from '../../core/apps/rules/path-pattern.js';
import { createRuleMatcher, isRedirect, type RedirectRule, type RuleRequest } from '../../core/apps/rules/redirects.js';
import type { SiteRules } from '../../core/apps/rules/site-rules.js';
import { startTimeSlice } from '../../lib/async/time-slice.js';
import { isCompressible } from '../../storage/blobs/compressed-blobs.js';
import type { FileEntry } from '../../storage/blobs/manifest.js';
import { contentType, isAssetName } from './content-type.js';
import type { SiteFile } from './site-files.js';

/**
 * The default Cache-Control. Browsers keep a copy but revalidate it each time, so a deploy shows immediately and an
 * unchanged file costs only a 304.
 */
const REVALIDATE = 'public, max-age=0, must-revalidate';
/**
 * The most redirect rules that may match one request without producing a response, as when a rewrite's target is
 * missing. It is limited because each such match costs a file look-up, which may follow symlinks.
 */
const MAX_FRUITLESS_MATCHES = 20;

/** The status, headers and file with which a site responds to a request. */
export interface FileResponse {
  status: number;
  headers: Record<string, string>;
  file: FileEntry;
  /** The file's own name, which may differ from the one in the URL. */
  name: string;
  compressible: boolean;
  /** For an HTML page with status 200, the path under which its view is counted. */
  page: string | undefined;
}

/** Estimates the memory that a cached response takes. */
export function fileResponseBytes({ headers }: FileResponse, key: string): number {
  return 500 + key.length + Object.values(headers).join().length;
}

export interface RedirectResponse {
  status: number;
  headers: Record<string, string>;
  file?: undefined;
}

export type SiteResponse = FileResponse | RedirectResponse;

export interface ResolvableSite {
  rules: SiteRules;
  spa: boolean;
  /** The request headers, besides Accept-Encoding, that the site's responses depend on. */
  varies: string[];
  find(segments: string[]): Promise<SiteFile | undefined>;
}

function redirect(status: number, location: string): RedirectResponse {
  return { status, headers: { location, 'cache-control': REVALIDATE, 'content-length': '0' } };
}

/**
 * Builds the response for a file. `isFallback` means that the file, such as 404.html, stands in for a missing path. The
 * content and caching headers that the site's rules set for that path are then dropped.
 */
async function fileResponse(
  site: ResolvableSite,
  request: RuleRequest,
  { entry, name }: SiteFile,
  status: number,
  isFallback: boolean,
): Promise<FileResponse> {
  const custom = await headersFor(site.rules.headers, request.segments);
  if (isFallback) {
    for (const header of ['content-type', 'content-disposition', 'expires', 'cdn-cache-control']) delete custom[header];
    if (!/no-store|private/.test(custom['cache-control'] ?? '')) delete custom['cache-control'];
  }
  const compressible = isCompressible(name, entry);
  const vary = [compressible && 'Accept-Encoding', ...site.varies, custom.vary].filter(Boolean).join(', ');
  const headers = {
    'content-type': contentType(name, entry),
    'cache-control': REVALIDATE,
    'x-content-type-options': 'nosniff',
    ...(status === 200 && { 'accept-ranges': 'bytes' }),
    ...custom,
    ...(vary && { vary }),
  };
  const page = status === 200 && headers['content-type'].startsWith('text/html') ? canonicalPath(request) : undefined;
  return { status, headers, file: entry, name, compressible, page };
}

export function canonicalPath({ segments, trailingSlash }: Pick<RuleRequest, 'segments' | 'trailingSlash'>): string {
  return `/${segments.map(encodeURIComponent).join('/')}${trailingSlash && segments.length > 0 ? '/' : ''}`;
}

function redirectsToItself(target: string, request: RuleRequest): boolean {
  const [, host = request.host, path = '', query = ''] =
    /^(?:(?:https?:)?\/\/([^/:?#]*)[^/?#]*)?([^?#]*)(?:\?([^#]*))?/i.exec(target) ?? [];
  const samePath =
    canonicalPath({ segments: decodePathSegments(path), trailingSlash: path.endsWith('/') }) === canonicalPath(request);
  return host.toLowerCase() === request.host && samePath && decodeLeniently(query) === decodeLeniently(request.query);
}

async function rewrite(
  site: ResolvableSite,
  request: RuleRequest,
  rule: RedirectRule,
  target: string,
): Promise<FileResponse | undefined> {
  const file = await site.find(decodePathSegments(target.split(/[?#]/, 1)[0] ?? ''));
  if (!file) return undefined;
  const catchesAll =
    rule.from.some((segment) => segment.endsWith('*') || segment.startsWith(':')) && !rule.to.includes(':');
  const fallback = catchesAll && /\.html?$/i.test(file.name);
  if (fallback && rule.status === 200 && !rule.force && isAssetName(request.segments.at(-1) ?? '')) return undefined;
  return fileResponse(site, request, file, rule.status, fallback || rule.status !== 200);
}

/** Applies a site's rules and files to a request. Returns undefined if nothing matches and the site has no 404.html. */
export async function resolveSiteRequest(
  site: ResolvableSite,
  request: RuleRequest,
): Promise<SiteResponse | undefined> {
  const file = await site.find(request.segments);
  let keepSlashAsIs = request.segments.length === 0;
  const [apply, timeSlice] = [createRuleMatcher(request), startTimeSlice()];
  let matched = 0;

  for (const rule of site.rules.redirects) {
    if (timeSlice.isOver()) await timeSlice.next();
    const target = file && !rule.force ? undefined : apply(rule);
    if (target === undefined) continue;
    if (matched++ >= MAX_FRUITLESS_MATCHES) break;
    if (!isRedirect(rule.status)) {
      const rewritten = await rewrite(site, request, rule, target);
      if (rewritten) return rewritten;
    } else if (!redirectsToItself(target, request)) return redirect(rule.status, target);
    // The site's own rule redirects to this exact URL, so correcting its trailing slash would cause a redirect loop.
    else keepSlashAsIs = true;
  }

  if (file) {
    if (keepSlashAsIs || file.trailingSlash === request.trailingSlash)
      return fileResponse(site, request, file, 200, false);
    const canonical = canonicalPath({ segments: request.segments, trailingSlash: file.trailingSlash });
    return redirect(301, request.query ? `${canonical}?${request.query}` : canonical);
  }
  // A missing dotfile does not get the single-page app's index.html. Such a request is usually a scanner probing for
  // secrets, and a 200 would suggest that it had found one.
  const isPage = !isAssetName(request.segments.at(-1) ?? '') && !request.segments.some((name) => name.startsWith('.'));
  const shell = site.spa && isPage ? await site.find(['index.html']) : undefined;
  if (shell) return fileResponse(site, request, shell, 200, true);
  const notFound = await site.find(['404.html']);
  return notFound && fileResponse(site, request, notFound, 404, true);
}
