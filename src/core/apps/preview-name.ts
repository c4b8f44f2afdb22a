import { createHash } from 'node:crypto';
import { BerthError } from '../../lib/errors.js';
import { MAX_LABEL_LENGTH, slugify } from './dns-label.js';

const HASH_LENGTH = 6;

/**
 * Branch slugs that cannot start a preview name. Slugs of up to two characters are excluded because certificate
 * authorities refuse labels such as 'xn--app'. Slugs such as '7', 'r7' and 'v7' are reserved for release numbers.
 */
const RESERVED_SLUG = /^(.{0,2}|[rv]?\d+)$/;

export function isPreviewName(name: string): boolean {
  return name.length <= MAX_LABEL_LENGTH && /^[a-z0-9]+(-[a-z0-9]+)*--[a-z0-9]+(-[a-z0-9]+)*$/.test(name);
}

/** Returns the parent app's name for a preview name, and undefined for any other name. */
export function parentNameOf(name: string): string | undefined {
  return name.split('--')[1];
}

/**
 * Names a preview `BRANCH--APP`. A short hash of the branch is added if its slug is too long, reserved or already
 * taken.
 */
export function previewName(branch: string, app: string, taken: string[]): string {
  const maxSlugLength = MAX_LABEL_LENGTH - app.length - 2;
  const slug = slugify(branch);
  if (slug.length <= maxSlugLength && !RESERVED_SLUG.test(slug) && !taken.includes(`${slug}--${app}`))
    return `${slug}--${app}`;

  const hash = `b${createHash('sha256')
    .update(branch)
    .digest('hex')
    .slice(0, HASH_LENGTH - 1)}`;
  const start = slug.slice(0, Math.max(0, maxSlugLength - HASH_LENGTH - 1)).replace(/-$/, '');
  const name = `${start ? `${start}-` : ''}${hash}--${app}`;
  if (name.length <= MAX_LABEL_LENGTH && !taken.includes(name)) return name;
  throw new BerthError({
    code: 'no_name',
    message: `There is no name left for a preview of ${app}: one must be unique, and have at most ${MAX_LABEL_LENGTH} characters.`,
    fix: 'Give the app a shorter name, or rename the branch.',
  });
}
