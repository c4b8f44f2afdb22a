import { MAX_LABEL_LENGTH } from './dns-label.js';

const HASH_LENGTH = 10;

export const RELEASE_PATH = '/_berth/releases/';

/**
 * Returns a release's label, such as `r7-3fa85f6457`. The hash stops strangers from guessing the addresses of old
 * releases.
 */
export function releaseLabel(number: number, manifest: string): string {
  return `r${number}-${manifest.slice(0, HASH_LENGTH)}`;
}

/** Returns the subdomain of a site's release, or undefined if it would be too long or the site is a preview. */
export function releaseName(label: string, site: string): string | undefined {
  const name = `${label}--${site}`;
  return name.length <= MAX_LABEL_LENGTH && !site.includes('--') ? name : undefined;
}

export function parseReleaseName(name: string): { label: string; site: string } | undefined {
  const [, label, site] = /^(r\d+-[0-9a-f]{10})--(.+)$/.exec(name) ?? [];
  return label && site ? { label, site } : undefined;
}
