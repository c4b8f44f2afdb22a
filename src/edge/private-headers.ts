import type { SiteRoute } from './routes.js';

/** Besides Cache-Control itself, what tells one kind of cache or another to keep an answer. */
const CACHING = /-cache-control$|^(surrogate-control|x-accel-expires|expires)$/;

/**
 * Whatever a private site or app says, no cache on the way may keep its answer, a browser must ask again before using
 * its copy, and no other site's page may embed it. The names must be in lower case.
 */
export function makePrivate(headers: Record<string, string | string[]>): void {
  for (const name of Object.keys(headers)) if (CACHING.test(name)) delete headers[name];
  headers['cache-control'] = `private, ${/no-store/i.test(`${headers['cache-control']}`) ? 'no-store' : 'no-cache'}`;
  headers['cdn-cache-control'] = 'no-store';
  headers['cross-origin-resource-policy'] = 'same-origin';
  headers['x-frame-options'] ??= 'SAMEORIGIN';
}

/** Adds what a site's own standing calls for. */
export function restrict<Headers extends Record<string, string | string[]>>(
  site: SiteRoute,
  headers: Headers,
): Headers {
  if (!site.public) makePrivate(headers);
  return site.unlisted ? Object.assign(headers, { 'x-robots-tag': 'noindex, nofollow' }) : headers;
}
