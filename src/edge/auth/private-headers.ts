import type { SiteRoute } from '../routing/route-table.js';

/** Matches the headers, other than Cache-Control itself, that tell some cache to store a response. */
const CACHING_HEADERS = /-cache-control$|^(surrogate-control|x-accel-expires|expires)$/;

/**
 * Overrides a private site's or app's headers, so that shared caches do not store the response, browsers revalidate it,
 * and other sites cannot embed it. Header names must be in lower case.
 */
export function applyPrivateHeaders(headers: Record<string, string | string[]>): void {
  for (const name of Object.keys(headers)) if (CACHING_HEADERS.test(name)) delete headers[name];
  headers['cache-control'] = `private, ${/no-store/i.test(`${headers['cache-control']}`) ? 'no-store' : 'no-cache'}`;
  headers['cdn-cache-control'] = 'no-store';
  headers['cross-origin-resource-policy'] = 'same-origin';
  headers['x-frame-options'] ??= 'SAMEORIGIN';
}

/** Adds the headers that a site needs if it is private or unlisted. */
export function applyVisibilityHeaders<Headers extends Record<string, string | string[]>>(
  site: SiteRoute,
  headers: Headers,
): Headers {
  if (!site.public) applyPrivateHeaders(headers);
  return site.unlisted ? Object.assign(headers, { 'x-robots-tag': 'noindex, nofollow' }) : headers;
}
