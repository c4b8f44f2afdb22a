import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { Readable } from 'node:stream';
import type { PublishResult } from '../../commands/publish/publish-commands.js';
import type { MissingContent } from '../../deploy/publish/content-lookup.js';
import type { ResumableUploadState } from '../../deploy/publish/resumable-uploads.js';
import { createSemaphore } from '../../lib/async/concurrency.js';
import type { ApiClient, ApiClientRequest } from './api-client.js';
import type { LocalFile } from './local-files.js';

/** Small files are sent inline in the manifest, which saves a request for each. */
const INLINE_LIMITS = { fileBytes: 256_000, totalBytes: 8e6 };
const MAX_CONCURRENT_UPLOADS = 4;
const ARCHIVE_EXTENSION = /\.(zip|tar|tgz|tar\.gz)$/i;

export type ClientPublishOptions = Partial<{
  message: string;
  private: boolean;
  spa: boolean;
  expires: string;
  downloads: string;
  labels: string[];
  allowSecrets: boolean;
}>;

export interface ClientUpload {
  api: ApiClient;
  /** The site's name. If undefined, the server generates one. */
  name: string | undefined;
  files: LocalFile[];
  options: ClientPublishOptions;
  /** Without an account, files cannot be uploaded separately, so all of them are sent inline. */
  anonymous: boolean;
  onProgress(sent: number, total: number): void;
}

type RegularFile = Extract<LocalFile, { hash: string }>;

async function* withProgress(
  chunks: AsyncIterable<Buffer>,
  from: number,
  onOffset: (offset: number) => void,
): AsyncGenerator<Buffer> {
  let offset = from;
  for await (const chunk of chunks) {
    yield chunk;
    offset += chunk.length;
    onOffset(offset);
  }
}

/**
 * Uploads one file, which the manifest will later refer to by its hash. After a broken connection or a restart of
 * either side, the upload resumes from the bytes that the server already has.
 */
async function uploadResumable(
  api: ApiClient,
  { hash, size, source }: RegularFile,
  receivedBytes: number,
  onOffset: (offset: number) => void,
): Promise<void> {
  const path = `/uploads/${hash}`;
  let knownOffset: number | undefined = receivedBytes;
  const attempt = async (): Promise<void> => {
    const state =
      knownOffset === undefined
        ? (await api.send<ResumableUploadState>({ method: 'GET', path })).body
        : { received: knownOffset, complete: false };
    knownOffset = undefined;
    if (state.complete) return;
    const start = state.received < size ? state.received : 0;
    const body = (): Readable =>
      Readable.from(
        size === 0 ? [] : withProgress(createReadStream(source, { start, end: size - 1 }), start, onOffset),
      );
    const headers: ApiClientRequest['headers'] =
      size === 0 ? { 'content-length': '0' } : { 'content-range': `bytes ${start}-${size - 1}/${size}` };
    await api.send({ method: 'PUT', path, body, headers });
  };
  await api.withRetries(attempt);
}

function publishEndpoint({ name }: ClientUpload): Pick<ApiClientRequest, 'method' | 'path'> {
  return name === undefined
    ? { method: 'POST', path: '/sites' }
    : { method: 'PUT', path: `/sites/${encodeURIComponent(name)}` };
}

/** Returns the file at `root` if it is an archive, and undefined if `root` is a folder or another kind of file. */
export function asSingleArchive(files: LocalFile[], root: string): RegularFile | undefined {
  const [only] = files;
  return only?.hash !== undefined && only.source === root && ARCHIVE_EXTENSION.test(root) ? only : undefined;
}

/** Publishes the contents of an archive, which the server unpacks. */
export function sendArchive(upload: ClientUpload, { source, size }: RegularFile): Promise<PublishResult> {
  const pairs = Object.entries(upload.options).flatMap(([key, value]) =>
    [value ?? []].flat().map((each): [string, string] => [key, `${each}`]),
  );
  const { method, path } = publishEndpoint(upload);
  const body = (): Readable =>
    Readable.from(withProgress(createReadStream(source), 0, (offset) => upload.onProgress(offset, size)));
  const headers = { 'content-type': 'application/zip', 'content-length': `${size}` };
  return upload.api.write({ method, path: `${path}?${new URLSearchParams(pairs)}`, body, headers });
}

/** Uploads the files that the server lacks, then sends the manifest that makes the site live. */
export async function sendFiles(upload: ClientUpload): Promise<PublishResult> {
  const { api, name, files, options, anonymous, onProgress } = upload;
  const filesByHash = new Map(files.flatMap((file) => (file.hash === undefined ? [] : [[file.hash, file] as const])));
  const manifest = files.map((file) =>
    file.hash === undefined ? file : { path: file.path, hash: file.hash, size: file.size, executable: file.executable },
  );
  const path = `/sites/${encodeURIComponent(name ?? randomUUID())}/missing`;
  const missing: MissingContent[] = anonymous
    ? [...filesByHash.keys()].map((hash) => ({ hash, received: 0 }))
    : (
        await api.withRetries(() =>
          api.send<{ missing: MissingContent[] }>({ method: 'POST', path, json: { files: manifest } }),
        )
      ).body.missing;

  const offsets = new Map(missing.map(({ hash, received }) => [hash, received]));
  const total = missing.reduce((sum, { hash }) => sum + (filesByHash.get(hash)?.size ?? 0), 0);
  let sent = missing.reduce((sum, { received }) => sum + received, 0);
  const advance = (hash: string, bytes: number): void => {
    sent += bytes - (offsets.get(hash) ?? 0);
    offsets.set(hash, bytes);
    onProgress(sent, total);
  };
  const countByHash = new Map<string | undefined, number>();
  for (const { hash } of files) countByHash.set(hash, (countByHash.get(hash) ?? 0) + 1);

  const [inline, slots] = [new Map<string, string>(), createSemaphore(MAX_CONCURRENT_UPLOADS)];
  let inlineBytesLeft = INLINE_LIMITS.totalBytes;
  let failed = false;
  async function send(file: RegularFile, received: number): Promise<void> {
    const inlineBytes = file.size * (countByHash.get(file.hash) ?? 1);
    const sendInline = anonymous || (file.size <= INLINE_LIMITS.fileBytes && inlineBytes <= inlineBytesLeft);
    if (sendInline) inlineBytesLeft -= inlineBytes;
    const release = await slots.acquire();
    try {
      if (failed) return;
      if (sendInline) inline.set(file.hash, await readFile(file.source, 'base64'));
      else await uploadResumable(api, file, received, (bytes) => advance(file.hash, bytes));
      advance(file.hash, file.size);
    } catch (error) {
      failed = true;
      throw error;
    } finally {
      release();
    }
  }
  await Promise.all(
    missing.flatMap(({ hash, received }) => [filesByHash.get(hash) ?? []].flat().map((file) => send(file, received))),
  );

  const listed = manifest.map((file) =>
    file.hash !== undefined && inline.has(file.hash)
      ? { path: file.path, executable: file.executable, encoding: 'base64', content: inline.get(file.hash) }
      : file,
  );
  return api.write({ ...publishEndpoint(upload), json: { ...options, files: listed } });
}
