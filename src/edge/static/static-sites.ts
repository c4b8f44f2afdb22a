import type { IncomingMessage, ServerResponse } from 'node:http';
import { LRUCache } from 'lru-cache';
import type { RuleRequest } from '../../core/apps/rules/redirects.js';
import { readSiteRules, type SiteRules } from '../../core/apps/rules/site-rules.js';
import type { ViewCounter } from '../../services/site-services/view-counter.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { Manifests } from '../../storage/blobs/manifest.js';
import { applyVisibilityHeaders } from '../auth/private-headers.js';
import { NOT_FOUND, type Notice, sendNotice } from '../http/notice-page.js';
import type { LiveSite, SiteRoute } from '../routing/route-table.js';
import {
  canonicalPath,
  type FileResponse,
  fileResponseBytes,
  resolveSiteRequest,
  type SiteResponse,
} from './resolve-request.js';
import { findSiteFile } from './site-files.js';
import type { ViewerHandler, ViewRequest } from './viewer-handler.js';

const MAX_URL_LENGTH = 4096;
const RESPONSE_CACHE_BYTES = 32e6;
const MAX_CACHED_RULES = 100_000;

const BAD_URL: Notice = {
  status: 400,
  title: 'That address is malformed',
  text: "Write a '%' in a path as %25, and leave out '.' and '..'.",
};
const LONG_URL: Notice = {
  status: 414,
  title: 'That address is too long',
  text: `The limit is ${MAX_URL_LENGTH} characters.`,
};
const READ_ONLY: Notice = {
  status: 405,
  title: 'This site is static',
  text: 'It answers only GET and HEAD.',
  headers: { allow: 'GET, HEAD' },
};

/** Serves static sites, and caches how each request was resolved. */
export interface StaticSites {
  /** Returns the cached response for the same request, if there is one, and counts it as a page view. */
  getCached(route: SiteRoute, host: string, request: IncomingMessage): FileResponse | undefined;
  /** Resolves a request and responds to it. `stripped` is the prefix that was removed from its URL. */
  serve(
    route: LiveSite,
    at: { host: string; stripped: string },
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<void>;
}

function parseRequest({ url = '', headers }: IncomingMessage, host: string): RuleRequest | undefined {
  const [, path, query = ''] = /^(\/[^?]*)(?:\?(.*))?$/s.exec(url) ?? [];
  if (!path) return undefined;
  try {
    // Some clients send UTF-8 in the URL unescaped, and Node presents each such byte as one character. Percent-encode
    // those bytes, so that `decodeURIComponent` reads them as UTF-8.
    const escaped = (text: string): string =>
      text.replace(/[^!-~]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, '0')}`);
    const segments = escaped(path).split('/').filter(Boolean).map(decodeURIComponent);
    if (segments.some((name) => name.includes('\0') || name.split('/').some((part) => part === '.' || part === '..')))
      return undefined;
    const conditions = { acceptLanguage: headers['accept-language'] ?? '', cookie: headers.cookie ?? '' };
    return { host, segments, query: escaped(query), trailingSlash: path.endsWith('/'), ...conditions };
  } catch {
    return undefined;
  }
}

interface Options {
  blobs: BlobStore;
  manifests: Manifests;
  viewerHandler: ViewerHandler;
  siteServices: { viewCounter: ViewCounter };
}

export function createStaticSites({
  blobs,
  manifests,
  viewerHandler,
  siteServices: { viewCounter },
}: Options): StaticSites {
  const ruleSets = new LRUCache<string, { rules: SiteRules; varies: string[] }>({
    maxSize: MAX_CACHED_RULES,
    sizeCalculation: ({ rules }) => Math.min(MAX_CACHED_RULES, 10 + rules.redirects.length + rules.headers.length),
    ignoreFetchAbort: true,
    async fetchMethod(manifest) {
      const rules = { ...(await readSiteRules({ blobs, manifests, manifest })), problems: [] };
      const language = rules.redirects.some((rule) => rule.languages) ? ['Accept-Language'] : [];
      return { rules, varies: rules.redirects.some((rule) => rule.cookies) ? [...language, 'Cookie'] : language };
    },
  });
  const responseCache = new LRUCache<string, FileResponse>({
    maxSize: RESPONSE_CACHE_BYTES,
    sizeCalculation: fileResponseBytes,
  });
  const isRead = ({ method }: IncomingMessage): boolean => method === 'GET' || method === 'HEAD';
  const keyOf = (route: SiteRoute, host: string, { url }: IncomingMessage): string => `${route.version} ${host} ${url}`;

  function countPageView(route: SiteRoute, host: string, page: string | undefined, request: IncomingMessage): void {
    if (page && route.services.stats !== 'off' && request.method === 'GET')
      viewCounter.count(route.id, host, page, request.headers);
  }

  /** Resolves a request. If `key` is given, a file response is cached under it. */
  async function resolveAndCache(
    route: LiveSite,
    parsed: RuleRequest,
    key: string | undefined,
  ): Promise<SiteResponse | undefined> {
    const { manifest, spa } = route;
    const { rules, varies } = await ruleSets.forceFetch(manifest);
    const found = await resolveSiteRequest(
      { rules, varies, spa, find: (segments) => findSiteFile(manifests, manifest, segments) },
      parsed,
    );
    if (found) applyVisibilityHeaders(route, found.headers);
    if (key && found?.file && varies.length === 0) responseCache.set(key, found);
    if (found && !found.file && varies.length > 0) found.headers.vary = varies.join(', ');
    return found;
  }

  /**
   * Responds with a viewer page or folder listing, and resolves to whether it did. A folder listing takes priority over
   * the site's 404.html.
   */
  async function tryViewer(viewRequest: ViewRequest, found: FileResponse | undefined): Promise<boolean> {
    const sent =
      found?.status === 200
        ? await viewerHandler.serveFile(viewRequest, found)
        : await viewerHandler.serveFolder(viewRequest);
    if (sent === 'page')
      countPageView(viewRequest.route, viewRequest.parsed.host, canonicalPath(viewRequest.parsed), viewRequest.request);
    return sent !== undefined;
  }

  return {
    getCached(route, host, request) {
      const cached = isRead(request) ? responseCache.get(keyOf(route, host, request)) : undefined;
      countPageView(route, host, cached?.page, request);
      return cached;
    },
    async serve(route, { host, stripped }, request, response) {
      if ((request.url ?? '').length > MAX_URL_LENGTH) return sendNotice(request, response, LONG_URL);
      const parsed = parseRequest(request, host);
      if (!parsed) return sendNotice(request, response, BAD_URL);
      const usesViewers = await viewerHandler.usesViewers(route);
      const isCacheable = !usesViewers && route.downloads === null;
      const found = await resolveAndCache(route, parsed, isCacheable ? keyOf(route, host, request) : undefined);
      if (found && !found.file) {
        const location = found.headers.location?.replace(/^(?=\/(?!\/))/, stripped);
        return void response.writeHead(found.status, { ...found.headers, location }).end();
      }
      if (!isRead(request)) return sendNotice(request, response, READ_ONLY);
      const viewRequest = { route, parsed, stripped, request, response };
      if (usesViewers && (await tryViewer(viewRequest, found))) return;
      if (!found) return sendNotice(request, response, NOT_FOUND);
      countPageView(route, host, found.page, request);
      return viewerHandler.serveRaw(viewRequest, found);
    },
  };
}
