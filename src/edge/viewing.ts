import type { IncomingMessage, ServerResponse } from 'node:http';
import { parse as parseQuery } from 'node:querystring';
import type { RuleRequest } from '../apps/rules/redirects.js';
import type { Addresses } from '../lib/addresses.js';
import { type Page, sendPage } from '../pages/page.js';
import type { Downloads } from '../viewers/downloads.js';
import type { Listed } from '../viewers/entries.js';
import { type Place, pathTo } from '../viewers/frame.js';
import type { Viewers } from '../viewers/viewers.js';
import type { Forwarding } from './forwarded.js';
import { NO_PREVIEW, USED_UP } from './gate-pages.js';
import { sendNotice } from './notice.js';
import { restrict } from './private-headers.js';
import type { FileAnswer } from './resolve.js';
import type { LiveSite } from './routes.js';
import type { SendFile } from './send-file.js';

/**
 * Matches link-preview bots. They accept any type, as curl does, so only their User-Agent shows that they want a page.
 */
const PREVIEWERS =
  /Slackbot-LinkExpanding|Twitterbot|facebookexternalhit|Discordbot|TelegramBot|WhatsApp|LinkedInBot|Mastodon|SkypeUriPreview|Cardyb|Synapse/;
const CHOSEN_BY = 'Accept, Sec-Fetch-Dest';

export interface Asking {
  route: LiveSite;
  asked: RuleRequest;
  /** The prefix that was removed from the start of the URL. */
  stripped: string;
  request: IncomingMessage;
  response: ServerResponse;
}

/** Chooses between sending a file's raw bytes and a viewer page for it, and enforces download limits. */
export interface Viewing {
  applies(route: LiveSite): Promise<boolean>;
  /** Serves a file of a site that uses viewers. Resolves to `'page'` if the response counts as a page view. */
  file(asking: Asking, answer: FileAnswer): Promise<'page' | 'other'>;
  /** Serves a folder listing. Resolves to undefined, with nothing sent, if there is no such folder. */
  folder(asking: Asking): Promise<'page' | 'other' | undefined>;
  /** Sends a file's raw bytes, subject to the download limit. This works for any site. */
  bytes(asking: Asking, answer: FileAnswer): Promise<void>;
}

interface Options {
  viewers: Viewers;
  downloads: Downloads;
  sendFile: SendFile;
  forwarding: Forwarding;
  addresses: Addresses;
}

function flagged({ asked }: Asking, name: string): boolean {
  const value = parseQuery(asked.query)[name];
  return value !== undefined && value !== '0';
}

function wantsPage(asking: Asking): boolean {
  const { 'sec-fetch-dest': destination, accept = '', 'user-agent': agent = '' } = asking.request.headers;
  if (flagged(asking, 'raw') || flagged(asking, 'download')) return false;
  if (flagged(asking, 'embed')) return true;
  return destination ? destination === 'document' : accept.includes('text/html') || PREVIEWERS.test(agent);
}

function attachment(name: string): string {
  const escaped = encodeURIComponent(name).replace(/['()*]/g, (each) => `%${each.charCodeAt(0).toString(16)}`);
  return `attachment; filename="${name.replace(/[^\w .+()-]/g, '_')}"; filename*=UTF-8''${escaped}`;
}

export function createViewing({ viewers, downloads, sendFile, forwarding, addresses }: Options): Viewing {
  function placeOf(asking: Asking): Place {
    const { route, asked, stripped, request } = asking;
    const origin = addresses.origin(asked.host, forwarding.isSecure(request));
    const { segments } = asked;
    return {
      site: route.name,
      origin,
      prefix: stripped,
      segments,
      embed: flagged(asking, 'embed'),
      anonymous: route.anonymous,
    };
  }

  function show({ route, request, response }: Asking, page: Page): 'page' {
    const headers = restrict(route, { 'cache-control': route.downloads ? 'no-store' : 'no-cache', vary: CHOSEN_BY });
    const policy = route.public ? page.policy : { ...page.policy, 'frame-ancestors': "'self'" };
    sendPage(request, response, { ...page, headers, policy });
    return 'page';
  }

  function plainly({ route, request, response }: Asking, status: number, text: string, more = {}): 'other' {
    const fixed = { 'content-type': 'text/plain; charset=utf-8', 'x-content-type-options': 'nosniff', vary: CHOSEN_BY };
    response.writeHead(status, restrict(route, { ...fixed, 'cache-control': 'no-cache', ...more }));
    response.end(request.method === 'HEAD' ? undefined : text);
    return 'other';
  }

  async function bytes(
    { route: { id, downloads: limit }, request, response }: Asking,
    answer: FileAnswer,
  ): Promise<void> {
    if (limit === null || answer.status !== 200) return sendFile(request, response, answer);
    if (PREVIEWERS.test(request.headers['user-agent'] ?? '')) return sendNotice(request, response, NO_PREVIEW);
    const site = { id, downloads: limit };
    const { hash } = answer.file;
    const granted =
      request.method === 'HEAD' ? (await downloads.left(site, hash)) > 0 : await downloads.take(site, hash);
    if (!granted) return sendNotice(request, response, USED_UP);
    // Every counted download gets the whole file, and no cache may serve further copies.
    for (const name of ['range', 'if-match', 'if-none-match']) delete request.headers[name];
    const headers = { ...answer.headers, 'cache-control': 'private, no-store', 'cdn-cache-control': 'no-store' };
    return sendFile(request, response, { ...answer, headers: { ...headers, 'accept-ranges': 'none' } });
  }

  return {
    bytes,
    applies: viewers.apply,
    async file(asking, answer) {
      const { route, asked } = asking;
      // If the names differ, an HTML file is being served for another path, and must be sent as it is.
      const itself = answer.status === 200 && answer.name === asked.segments.at(-1);
      const page = itself && wantsPage(asking) && (await viewers.file(route, placeOf(asking), answer.file));
      if (page) return show(asking, page);
      const headers = {
        ...answer.headers,
        vary: [answer.headers.vary, CHOSEN_BY].filter(Boolean).join(', '),
        ...(flagged(asking, 'download') && { 'content-disposition': attachment(answer.name) }),
      };
      await bytes(asking, { ...answer, headers });
      return answer.page ? 'page' : 'other';
    },
    async folder(asking) {
      const { segments, trailingSlash, query } = asking.asked;
      const entries = await viewers.list(asking.route, segments);
      if (!entries) return undefined;
      const place = placeOf(asking);
      const pathOf = ({ name, kind }: Listed): string => pathTo(place, [...segments, name], kind === 'folder');
      const [only] = segments.length === 0 && entries.length === 1 ? entries : [];
      const proper = only ? pathOf(only) : !trailingSlash && pathTo(place, segments, true);
      if (proper) return plainly(asking, 302, `${proper}\n`, { location: query ? `${proper}?${query}` : proper });
      if (!wantsPage(asking)) {
        const lines = entries.map(({ name, kind }) => `${encodeURIComponent(name)}${kind === 'folder' ? '/' : ''}\n`);
        return plainly(asking, 200, lines.join(''));
      }
      const page = Number.parseInt(`${parseQuery(query).page}`, 10) || 1;
      return show(asking, await viewers.folder(asking.route, place, entries, page));
    },
  };
}
