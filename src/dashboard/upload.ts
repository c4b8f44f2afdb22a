import type { IncomingMessage } from 'node:http';
import { receiveFiles } from '../api/bodies.js';
import type { BlobStore } from '../blobs/store.js';
import { LEFT_OUT } from '../browser/left-out.js';
import type { Limits } from '../lib/limits.js';
import type { Sent } from '../publish/sent.js';
import { createSpool } from '../publish/spool.js';
import type { Desk } from './desk.js';
import { type Submitted, submit } from './submit.js';

/** Drops the files that are never published, and renames a lone HTML page to index.html. */
function tidied({ archive, files: all }: Sent): Sent {
  const files = all.filter(({ path }) => !LEFT_OUT.test(path));
  const lonePage = files.length === 1 && /^[^/]*\.html?$/i.test(files[0]?.path ?? '');
  return { archive, files: lonePage ? files.map((file) => ({ ...file, path: 'index.html' })) : files };
}

/** Runs the command of a multipart form that contains files. See `submitForm`. */
export async function submitFiles(
  desk: Desk,
  request: IncomingMessage,
  log: string[],
  { blobs, limits }: { blobs: BlobStore; limits: Limits },
): Promise<Submitted> {
  const spool = createSpool(blobs, limits.push);
  try {
    const { sent, fields } = await receiveFiles(request, undefined, spool, limits);
    return await submit(desk, new URLSearchParams(fields as Record<string, string>), log, {
      sent: sent && tidied(sent),
    });
  } finally {
    await spool.discard();
  }
}
