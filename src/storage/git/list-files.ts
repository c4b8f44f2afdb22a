import { buffer } from 'node:stream/consumers';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { waitForSuccess } from '../../lib/process/child-process.js';
import { formatBytes } from '../../lib/text/units.js';
import type { Git } from './git.js';

const MAX_LISTING_BYTES = 32e6;

export interface TreeFile {
  path: string;
  oid: string;
  size: number;
  kind: 'file' | 'link';
  executable: boolean;
}

function listingTooLongError(): BerthError {
  const message = `The list of its files is longer than ${formatBytes(MAX_LISTING_BYTES)}.`;
  return new BerthError({ code: 'too_large', message, fix: 'Clone it with git instead.' });
}

/** Lists every file under a tree with its size, without reading any contents. */
export async function listFiles(git: Git, repository: string, tree: string): Promise<TreeFile[]> {
  const child = git.spawn(repository, ['ls-tree', '-r', '-l', '-z', tree]);
  const done = waitForSuccess(child);
  try {
    const listing = await buffer(limitBytes(child.stdout, MAX_LISTING_BYTES, listingTooLongError));
    await done;
    return `${listing}`.split('\0').flatMap((line) => {
      const [, mode, oid = '', size, path = ''] = /^(\d+) blob (\w+) +(\d+)\t(.*)$/s.exec(line) ?? [];
      const kind = mode === '120000' ? 'link' : 'file';
      return mode ? { path, oid, size: Number(size), kind, executable: mode === '100755' } : [];
    });
  } finally {
    child.kill();
  }
}
