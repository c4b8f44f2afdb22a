import type { Limits } from '../../../config/limits.js';
import { BerthError } from '../../../lib/errors.js';
import { decodeText } from '../../../lib/text/strings.js';
import { formatBytes, formatCount } from '../../../lib/text/units.js';
import type { BlobStore } from '../../../storage/blobs/blob-store.js';
import type { Manifests } from '../../../storage/blobs/manifest.js';
import { type HeaderRule, parseHeaders } from './headers.js';
import { parseRedirects, type RedirectRule } from './redirects.js';

/** Top-level names that configure Berth or are reserved for its own pages. They are never served. */
export const CONTROL_FILES = new Set(['_redirects', '_headers', '_berth', 'berth.json', 'netlify.toml', 'Procfile']);

export interface SiteRules {
  redirects: RedirectRule[];
  headers: HeaderRule[];
  problems: string[];
}

interface Options {
  blobs: BlobStore;
  manifests: Manifests;
  manifest: string;
  /**
   * The limits to enforce. Pass them only during a deploy: a release that is already stored must still load if the
   * limits have since been lowered.
   */
  limits?: Limits;
}

/** Returns true if a release has no top-level `index.html` or `_redirects`, and so is shown as a set of files. */
export async function isOnlyFiles(manifests: Manifests, manifest: string): Promise<boolean> {
  const top = await manifests.folder(manifest);
  return !top.has('index.html') && !top.has('_redirects');
}

/** Reads a release's `_redirects` and `_headers`. */
export async function readSiteRules({ blobs, manifests, manifest, limits }: Options): Promise<SiteRules> {
  async function read(name: string): Promise<string> {
    const entry = (await manifests.find(manifest, [name]))?.entry;
    if (entry?.type !== 'file') return '';
    if (limits && entry.size > limits.rulesFile)
      throw rulesLimitError(
        `${name} has ${formatBytes(entry.size)}, and the limit is ${formatBytes(limits.rulesFile)}.`,
      );
    return decodeText(await blobs.read(entry.hash));
  }

  const redirects = await parseRedirects(await read('_redirects'), limits?.rules);
  const headers = await parseHeaders(await read('_headers'), limits?.rules);
  for (const [name, { rules, problems }] of [['_redirects', redirects] as const, ['_headers', headers] as const]) {
    if (!limits || rules.length + problems.length <= limits.rules) continue;
    const ignored = problems.length > 0 ? `, counting ${formatCount(problems.length, 'bad line')}` : '';
    throw rulesLimitError(`${name} has more than ${formatCount(limits.rules, 'rule')}${ignored}, which is the limit.`);
  }
  if (limits && (headers.wantsPassword || redirects.wantsRole)) {
    const request = headers.wantsPassword ? '_headers asks for Basic-Auth' : '_redirects asks for a Role';
    throw new BerthError({
      code: 'unsupported',
      message: `${request}, which Berth does not enforce: those pages would be public.`,
      fix: "Remove that line. To protect the whole site, first run 'share password NAME'; otherwise remove what must stay private.",
    });
  }
  return { redirects: redirects.rules, headers: headers.rules, problems: [...redirects.problems, ...headers.problems] };
}

function rulesLimitError(message: string): BerthError {
  return new BerthError({
    code: 'limit',
    message,
    fix: "Merge similar rules with '*' or ':name', then deploy again.",
  });
}
