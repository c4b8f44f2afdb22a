import type { IncomingMessage, ServerResponse } from 'node:http';
import { parse as parseQuery } from 'node:querystring';
import type { Addresses } from '../../config/addresses.js';
import type { RuleRequest } from '../../core/apps/rules/redirects.js';
import { type Page, sendPage } from '../../web/page.js';
import { DOWNLOADS_USED_UP, NO_PREVIEW } from '../auth/access-pages.js';
import { applyVisibilityHeaders } from '../auth/private-headers.js';
import { sendNotice } from '../http/notice-page.js';
import type { Forwarding } from '../http/proxy-headers.js';
import type { LiveSite } from '../routing/route-table.js';
import type { DownloadLimits } from '../viewers/download-limits.js';
import type { ListingEntry } from '../viewers/folder-listing.js';
import { type ViewerLocation, viewerPath } from '../viewers/viewer-layout.js';
import type { Viewers } from '../viewers/viewers.js';
import type { FileResponse } from './resolve-request.js';
import type { SendFile } from './send-file.js';

/**
 * Matches the bots that chat apps send to build link previews. Their Accept header allows any type, as curl's does, so
 * only their User-Agent shows that they want a viewer page and not the raw file.
 */
const LINK_PREVIEW_BOTS =
  /Slackbot-LinkExpanding|Twitterbot|facebookexternalhit|Discordbot|TelegramBot|WhatsApp|LinkedInBot|Mastodon|SkypeUriPreview|Cardyb|Synapse/;
const VARY_HEADERS = 'Accept, Sec-Fetch-Dest';

export interface ViewRequest {
  route: LiveSite;
  parsed: RuleRequest;
  /** The prefix that was removed from the start of the URL. */
  stripped: string;
  request: IncomingMessage;
  response: ServerResponse;
}

/** Chooses between sending a file's raw bytes and a viewer page for it, and enforces download limits. */
export interface ViewerHandler {
  usesViewers(route: LiveSite): Promise<boolean>;
  /** Serves a file of a site that uses viewers. Resolves to `'page'` if the response counts as a page view. */
  serveFile(viewRequest: ViewRequest, fileResponse: FileResponse): Promise<'page' | 'other'>;
  /** Serves a folder listing. Resolves to undefined, with nothing sent, if there is no such folder. */
  serveFolder(viewRequest: ViewRequest): Promise<'page' | 'other' | undefined>;
  /** Sends a file's raw bytes, subject to the download limit. This works for any site. */
  serveRaw(viewRequest: ViewRequest, fileResponse: FileResponse): Promise<void>;
}

interface Options {
  viewers: Viewers;
  downloadLimits: DownloadLimits;
  sendFile: SendFile;
  forwarding: Forwarding;
  addresses: Addresses;
}

function hasQueryFlag({ parsed }: ViewRequest, name: string): boolean {
  const value = parseQuery(parsed.query)[name];
  return value !== undefined && value !== '0';
}

function wantsPage(viewRequest: ViewRequest): boolean {
  const { 'sec-fetch-dest': destination, accept = '', 'user-agent': agent = '' } = viewRequest.request.headers;
  if (hasQueryFlag(viewRequest, 'raw') || hasQueryFlag(viewRequest, 'download')) return false;
  if (hasQueryFlag(viewRequest, 'embed')) return true;
  return destination ? destination === 'document' : accept.includes('text/html') || LINK_PREVIEW_BOTS.test(agent);
}

function attachmentHeader(name: string): string {
  const escaped = encodeURIComponent(name).replace(/['()*]/g, (each) => `%${each.charCodeAt(0).toString(16)}`);
  return `attachment; filename="${name.replace(/[^\w .+()-]/g, '_')}"; filename*=UTF-8''${escaped}`;
}

export function createViewerHandler({
  viewers,
  downloadLimits,
  sendFile,
  forwarding,
  addresses,
}: Options): ViewerHandler {
  function locationOf(viewRequest: ViewRequest): ViewerLocation {
    const { route, parsed, stripped, request } = viewRequest;
    const origin = addresses.origin(parsed.host, forwarding.isSecure(request));
    const { segments } = parsed;
    return {
      site: route.name,
      origin,
      prefix: stripped,
      segments,
      embed: hasQueryFlag(viewRequest, 'embed'),
      anonymous: route.anonymous,
    };
  }

  function sendViewerPage({ route, request, response }: ViewRequest, page: Page): 'page' {
    const headers = applyVisibilityHeaders(route, {
      'cache-control': route.downloads ? 'no-store' : 'no-cache',
      vary: VARY_HEADERS,
    });
    const policy = route.public ? page.policy : { ...page.policy, 'frame-ancestors': "'self'" };
    sendPage(request, response, { ...page, headers, policy });
    return 'page';
  }

  function sendText(
    { route, request, response }: ViewRequest,
    status: number,
    text: string,
    extraHeaders = {},
  ): 'other' {
    const fixed = {
      'content-type': 'text/plain; charset=utf-8',
      'x-content-type-options': 'nosniff',
      vary: VARY_HEADERS,
    };
    response.writeHead(
      status,
      applyVisibilityHeaders(route, { ...fixed, 'cache-control': 'no-cache', ...extraHeaders }),
    );
    response.end(request.method === 'HEAD' ? undefined : text);
    return 'other';
  }

  async function serveRaw(
    { route: { id, downloads: limit }, request, response }: ViewRequest,
    fileResponse: FileResponse,
  ): Promise<void> {
    if (limit === null || fileResponse.status !== 200) return sendFile(request, response, fileResponse);
    if (LINK_PREVIEW_BOTS.test(request.headers['user-agent'] ?? '')) return sendNotice(request, response, NO_PREVIEW);
    const site = { id, downloads: limit };
    const { hash } = fileResponse.file;
    const granted =
      request.method === 'HEAD'
        ? (await downloadLimits.remaining(site, hash)) > 0
        : await downloadLimits.take(site, hash);
    if (!granted) return sendNotice(request, response, DOWNLOADS_USED_UP);
    // This request has used up a download, so it must get the whole file: ignore range and conditional headers. Caching
    // is forbidden too, since a cache could hand out uncounted copies.
    for (const name of ['range', 'if-match', 'if-none-match']) delete request.headers[name];
    const headers = { ...fileResponse.headers, 'cache-control': 'private, no-store', 'cdn-cache-control': 'no-store' };
    return sendFile(request, response, { ...fileResponse, headers: { ...headers, 'accept-ranges': 'none' } });
  }

  return {
    serveRaw,
    usesViewers: viewers.usesViewers,
    async serveFile(viewRequest, fileResponse) {
      const { route, parsed } = viewRequest;
      // The file's name differs from the one in the URL when an HTML file is served for another path, as index.html is
      // for its folder. Such a file is sent as it is, with no viewer.
      const isRequestedFile = fileResponse.status === 200 && fileResponse.name === parsed.segments.at(-1);
      const page =
        isRequestedFile &&
        wantsPage(viewRequest) &&
        (await viewers.filePage(route, locationOf(viewRequest), fileResponse.file));
      if (page) return sendViewerPage(viewRequest, page);
      const headers = {
        ...fileResponse.headers,
        vary: [fileResponse.headers.vary, VARY_HEADERS].filter(Boolean).join(', '),
        ...(hasQueryFlag(viewRequest, 'download') && { 'content-disposition': attachmentHeader(fileResponse.name) }),
      };
      await serveRaw(viewRequest, { ...fileResponse, headers });
      return fileResponse.page ? 'page' : 'other';
    },
    async serveFolder(viewRequest) {
      const { segments, trailingSlash, query } = viewRequest.parsed;
      const entries = await viewers.list(viewRequest.route, segments);
      if (!entries) return undefined;
      const location = locationOf(viewRequest);
      const pathOf = ({ name, kind }: ListingEntry): string =>
        viewerPath(location, [...segments, name], kind === 'folder');
      const [onlyEntry] = segments.length === 0 && entries.length === 1 ? entries : [];
      const redirectPath = onlyEntry ? pathOf(onlyEntry) : !trailingSlash && viewerPath(location, segments, true);
      if (redirectPath)
        return sendText(viewRequest, 302, `${redirectPath}\n`, {
          location: query ? `${redirectPath}?${query}` : redirectPath,
        });
      if (!wantsPage(viewRequest)) {
        const lines = entries.map(({ name, kind }) => `${encodeURIComponent(name)}${kind === 'folder' ? '/' : ''}\n`);
        return sendText(viewRequest, 200, lines.join(''));
      }
      const page = Number.parseInt(`${parseQuery(query).page}`, 10) || 1;
      return sendViewerPage(viewRequest, await viewers.folderPage(viewRequest.route, location, entries, page));
    },
  };
}
