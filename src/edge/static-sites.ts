import type { IncomingMessage, ServerResponse } from 'node:http';
import { LRUCache } from 'lru-cache';
import type { RuleRequest } from '../apps/rules/redirects.js';
import { readSiteRules, type SiteRules } from '../apps/rules/site-rules.js';
import type { Manifests } from '../blobs/manifest.js';
import type { BlobStore } from '../blobs/store.js';
import type { Tally } from '../site-services/tally.js';
import { NOT_FOUND, type Notice, sendNotice } from './notice.js';
import { restrict } from './private-headers.js';
import { type Answer, answerBytes, type FileAnswer, pathOf, resolve } from './resolve.js';
import type { LiveSite, SiteRoute } from './routes.js';
import { findSiteFile } from './site-files.js';
import type { Asking, Viewing } from './viewing.js';

const MAX_URL_LENGTH = 4096;
const REMEMBERED_BYTES = 32e6;
const RULES_KEPT = 100_000;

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
  recall(route: SiteRoute, host: string, request: IncomingMessage): FileAnswer | undefined;
  /** Resolves a request and responds to it. `stripped` is the prefix that was removed from its URL. */
  serve(
    route: LiveSite,
    at: { host: string; stripped: string },
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<void>;
}

function readRequest({ url = '', headers }: IncomingMessage, host: string): RuleRequest | undefined {
  const [, path, query = ''] = /^(\/[^?]*)(?:\?(.*))?$/s.exec(url) ?? [];
  if (!path) return undefined;
  try {
    // Node gives each unescaped byte as one character, and some clients send UTF-8 unescaped. Percent-encode those
    // bytes so that they decode correctly.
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
  viewing: Viewing;
  services: { tally: Tally };
}

export function createStaticSites({ blobs, manifests, viewing, services: { tally } }: Options): StaticSites {
  const ruleSets = new LRUCache<string, { rules: SiteRules; varies: string[] }>({
    maxSize: RULES_KEPT,
    sizeCalculation: ({ rules }) => Math.min(RULES_KEPT, 10 + rules.redirects.length + rules.headers.length),
    ignoreFetchAbort: true,
    async fetchMethod(manifest) {
      const rules = { ...(await readSiteRules({ blobs, manifests, manifest })), problems: [] };
      const language = rules.redirects.some((rule) => rule.languages) ? ['Accept-Language'] : [];
      return { rules, varies: rules.redirects.some((rule) => rule.cookies) ? [...language, 'Cookie'] : language };
    },
  });
  const answers = new LRUCache<string, FileAnswer>({
    maxSize: REMEMBERED_BYTES,
    sizeCalculation: answerBytes,
  });
  const reads = ({ method }: IncomingMessage): boolean => method === 'GET' || method === 'HEAD';
  const keyOf = (route: SiteRoute, host: string, { url }: IncomingMessage): string => `${route.version} ${host} ${url}`;

  function count(route: SiteRoute, host: string, page: string | undefined, request: IncomingMessage): void {
    if (page && route.services.stats !== 'off' && request.method === 'GET')
      tally.count(route.id, host, page, request.headers);
  }

  /** Resolves a request. If `key` is given, a file response is cached under it. */
  async function answer(route: LiveSite, asked: RuleRequest, key: string | undefined): Promise<Answer | undefined> {
    const { manifest, spa } = route;
    const { rules, varies } = await ruleSets.forceFetch(manifest);
    const found = await resolve(
      { rules, varies, spa, find: (segments) => findSiteFile(manifests, manifest, segments) },
      asked,
    );
    if (found) restrict(route, found.headers);
    if (key && found?.file && varies.length === 0) answers.set(key, found);
    if (found && !found.file && varies.length > 0) found.headers.vary = varies.join(', ');
    return found;
  }

  /**
   * Responds with a viewer page or folder listing, and resolves to whether it did. A folder listing takes priority over
   * the site's 404.html.
   */
  async function view(asking: Asking, found: FileAnswer | undefined): Promise<boolean> {
    const sent = found?.status === 200 ? await viewing.file(asking, found) : await viewing.folder(asking);
    if (sent === 'page') count(asking.route, asking.asked.host, pathOf(asking.asked), asking.request);
    return sent !== undefined;
  }

  return {
    recall(route, host, request) {
      const known = reads(request) ? answers.get(keyOf(route, host, request)) : undefined;
      count(route, host, known?.page, request);
      return known;
    },
    async serve(route, { host, stripped }, request, response) {
      if ((request.url ?? '').length > MAX_URL_LENGTH) return sendNotice(request, response, LONG_URL);
      const asked = readRequest(request, host);
      if (!asked) return sendNotice(request, response, BAD_URL);
      const onlyFiles = await viewing.applies(route);
      const alwaysSame = !onlyFiles && route.downloads === null;
      const found = await answer(route, asked, alwaysSame ? keyOf(route, host, request) : undefined);
      if (found && !found.file) {
        const location = found.headers.location?.replace(/^(?=\/(?!\/))/, stripped);
        return void response.writeHead(found.status, { ...found.headers, location }).end();
      }
      if (!reads(request)) return sendNotice(request, response, READ_ONLY);
      const asking = { route, asked, stripped, request, response };
      if (onlyFiles && (await view(asking, found))) return;
      if (!found) return sendNotice(request, response, NOT_FOUND);
      count(route, host, found.page, request);
      return viewing.bytes(asking, found);
    },
  };
}
