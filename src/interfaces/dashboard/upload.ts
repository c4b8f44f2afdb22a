import type { IncomingMessage } from 'node:http';
import type { Limits } from '../../config/limits.js';
import type { PublishPayload } from '../../deploy/publish/payload.js';
import { createSpool } from '../../deploy/publish/spool.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { IGNORED_UPLOAD_PATHS } from '../../web/browser/ignored-paths.js';
import { receiveFiles } from '../api/request-body.js';
import { type FormSubmissionResult, submitForm } from './submit-form.js';
import type { PageContext } from './ui/page-context.js';

/** Drops the files that are never published, and renames a lone HTML page to index.html. */
function normalizeUpload({ archive, files: all }: PublishPayload): PublishPayload {
  const files = all.filter(({ path }) => !IGNORED_UPLOAD_PATHS.test(path));
  const lonePage = files.length === 1 && /^[^/]*\.html?$/i.test(files[0]?.path ?? '');
  return { archive, files: lonePage ? files.map((file) => ({ ...file, path: 'index.html' })) : files };
}

/** Runs the command of a multipart form that contains files. See `submitForm`. */
export async function submitUploadForm(
  page: PageContext,
  request: IncomingMessage,
  log: string[],
  { blobs, limits }: { blobs: BlobStore; limits: Limits },
): Promise<FormSubmissionResult> {
  const spool = createSpool(blobs, limits.push);
  try {
    const { sent, fields } = await receiveFiles(request, undefined, spool, limits);
    return await submitForm(page, new URLSearchParams(fields as Record<string, string>), log, {
      payload: sent && normalizeUpload(sent),
    });
  } finally {
    await spool.discard();
  }
}
