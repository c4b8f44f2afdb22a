import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { Readable } from 'node:stream';
import type { Published } from '../commands/publish-commands.js';
import { createSlots } from '../lib/queue.js';
import type { Missing } from '../publish/holdings.js';
import type { PieceState } from '../publish/pieces.js';
import type { ApiClient, Request } from './api-client.js';
import type { LocalFile } from './scan.js';

/** Small files are sent inline in the manifest, which saves a request for each. */
const INLINE = { eachBytes: 256_000, allBytes: 8e6 };
const AT_ONCE = 4;
const ARCHIVE = /\.(zip|tar|tgz|tar\.gz)$/i;

export type Options = Partial<{
  message: string;
  private: boolean;
  spa: boolean;
  expires: string;
  downloads: string;
  labels: string[];
  allowSecrets: boolean;
}>;

export interface Sending {
  api: ApiClient;
  /** The site's name. If undefined, the server generates one. */
  name: string | undefined;
  files: LocalFile[];
  options: Options;
  /** Without an account, files cannot be uploaded separately, so all of them are sent inline. */
  anonymous: boolean;
  onProgress(sent: number, total: number): void;
}

type Whole = Extract<LocalFile, { hash: string }>;

async function* counted(
  chunks: AsyncIterable<Buffer>,
  from: number,
  onByte: (reached: number) => void,
): AsyncGenerator<Buffer> {
  let reached = from;
  for await (const chunk of chunks) {
    yield chunk;
    reached += chunk.length;
    onByte(reached);
  }
}

/**
 * Uploads one file ahead of the manifest. After a broken connection or a restart of either side, it resumes from what
 * the server has.
 */
async function sendAhead(
  api: ApiClient,
  { hash, size, source }: Whole,
  had: number,
  onByte: (reached: number) => void,
): Promise<void> {
  const path = `/uploads/${hash}`;
  let known: number | undefined = had;
  const attempt = async (): Promise<void> => {
    const state =
      known === undefined
        ? (await api.send<PieceState>({ method: 'GET', path })).body
        : { received: known, complete: false };
    known = undefined;
    if (state.complete) return;
    const start = state.received < size ? state.received : 0;
    const body = (): Readable =>
      Readable.from(size === 0 ? [] : counted(createReadStream(source, { start, end: size - 1 }), start, onByte));
    const headers: Request['headers'] =
      size === 0 ? { 'content-length': '0' } : { 'content-range': `bytes ${start}-${size - 1}/${size}` };
    await api.send({ method: 'PUT', path, body, headers });
  };
  await api.persist(attempt);
}

function target({ name }: Sending): Pick<Request, 'method' | 'path'> {
  return name === undefined
    ? { method: 'POST', path: '/sites' }
    : { method: 'PUT', path: `/sites/${encodeURIComponent(name)}` };
}

/** Returns the file at `root` if it is an archive, and undefined if `root` is a folder or another kind of file. */
export function loneArchive(files: LocalFile[], root: string): Whole | undefined {
  const [only] = files;
  return only?.hash !== undefined && only.source === root && ARCHIVE.test(root) ? only : undefined;
}

/** Publishes the contents of an archive, which the server unpacks. */
export function sendArchive(sending: Sending, { source, size }: Whole): Promise<Published> {
  const pairs = Object.entries(sending.options).flatMap(([key, value]) =>
    [value ?? []].flat().map((each): [string, string] => [key, `${each}`]),
  );
  const { method, path } = target(sending);
  const body = (): Readable =>
    Readable.from(counted(createReadStream(source), 0, (reached) => sending.onProgress(reached, size)));
  const headers = { 'content-type': 'application/zip', 'content-length': `${size}` };
  return sending.api.write({ method, path: `${path}?${new URLSearchParams(pairs)}`, body, headers });
}

/** Uploads the files that the server lacks, then sends the manifest that makes the site live. */
export async function sendFiles(sending: Sending): Promise<Published> {
  const { api, name, files, options, anonymous, onProgress } = sending;
  const wholes = new Map(files.flatMap((file) => (file.hash === undefined ? [] : [[file.hash, file] as const])));
  const manifest = files.map((file) =>
    file.hash === undefined ? file : { path: file.path, hash: file.hash, size: file.size, executable: file.executable },
  );
  const path = `/sites/${encodeURIComponent(name ?? randomUUID())}/missing`;
  const missing: Missing[] = anonymous
    ? [...wholes.keys()].map((hash) => ({ hash, received: 0 }))
    : (await api.persist(() => api.send<{ missing: Missing[] }>({ method: 'POST', path, json: { files: manifest } })))
        .body.missing;

  const reached = new Map(missing.map(({ hash, received }) => [hash, received]));
  const total = missing.reduce((sum, { hash }) => sum + (wholes.get(hash)?.size ?? 0), 0);
  let sent = missing.reduce((sum, { received }) => sum + received, 0);
  const advance = (hash: string, bytes: number): void => {
    sent += bytes - (reached.get(hash) ?? 0);
    reached.set(hash, bytes);
    onProgress(sent, total);
  };
  const copies = new Map<string | undefined, number>();
  for (const { hash } of files) copies.set(hash, (copies.get(hash) ?? 0) + 1);

  const [inline, slots] = [new Map<string, string>(), createSlots(AT_ONCE)];
  let room = INLINE.allBytes;
  let failed = false;
  async function send(file: Whole, received: number): Promise<void> {
    const weight = file.size * (copies.get(file.hash) ?? 1);
    const rides = anonymous || (file.size <= INLINE.eachBytes && weight <= room);
    if (rides) room -= weight;
    const release = await slots.take();
    try {
      if (failed) return;
      if (rides) inline.set(file.hash, await readFile(file.source, 'base64'));
      else await sendAhead(api, file, received, (bytes) => advance(file.hash, bytes));
      advance(file.hash, file.size);
    } catch (error) {
      failed = true;
      throw error;
    } finally {
      release();
    }
  }
  await Promise.all(
    missing.flatMap(({ hash, received }) => [wholes.get(hash) ?? []].flat().map((file) => send(file, received))),
  );

  const listed = manifest.map((file) =>
    file.hash !== undefined && inline.has(file.hash)
      ? { path: file.path, executable: file.executable, encoding: 'base64', content: inline.get(file.hash) }
      : file,
  );
  return api.write({ ...target(sending), json: { ...options, files: listed } });
}
