import type { IncomingMessage } from 'node:http';
import { receiveFiles } from '../api/bodies.js';
import type { BlobStore } from '../blobs/store.js';
import type { Limits } from '../lib/limits.js';
import { createSpool } from '../publish/spool.js';
import type { Desk } from './desk.js';
import { type Submitted, submit } from './submit.js';

/** As `submit`, for a form that has files. */
export async function submitFiles(
  desk: Desk,
  request: IncomingMessage,
  log: string[],
  { blobs, limits }: { blobs: BlobStore; limits: Limits },
): Promise<Submitted> {
  const spool = createSpool(blobs, limits.push);
  try {
    const { sent, fields } = await receiveFiles(request, undefined, spool, limits);
    return await submit(desk, new URLSearchParams(fields as Record<string, string>), log, { sent });
  } finally {
    await spool.discard();
  }
}
