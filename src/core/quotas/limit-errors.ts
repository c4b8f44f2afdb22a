import { BerthError } from '../../lib/errors.js';
import { formatBytes, formatCount } from '../../lib/text/units.js';

/** Errors for exceeded limits, shared by pushes, uploads and builds. */

export function transferTooLargeError(what: 'push' | 'upload', limit: number): BerthError {
  return new BerthError({
    code: 'limit',
    message: `This ${what} is larger than ${formatBytes(limit)}, which is the limit. Nothing was stored.`,
    fix: `${what === 'push' ? 'Push from a shallow clone (git clone --depth 1), leave' : 'Leave'} out large files, or ask the operator to raise BERTH_LIMIT_PUSH.`,
  });
}

export function siteTooLargeError(limit: number): BerthError {
  return new BerthError({
    code: 'limit',
    message: `The files come to more than ${formatBytes(limit)}, which is the limit.`,
    fix: 'Leave out the largest, or ask the operator to raise BERTH_LIMIT_SITE.',
  });
}

export function tooManyEntriesError(noun: 'file' | 'folder', limit: number): BerthError {
  return new BerthError({
    code: 'limit',
    message: `There are more than ${formatCount(limit, noun)}, which is the limit.`,
    fix: 'Leave out what the site does not need, such as node_modules, or ask the operator to raise BERTH_LIMIT_FILES.',
  });
}

export function nestedTooDeepError(limit: number): BerthError {
  const message = `Folders are nested more than ${limit} deep, which is the limit.`;
  return new BerthError({ code: 'limit', message, fix: 'Flatten them, and try again.' });
}
