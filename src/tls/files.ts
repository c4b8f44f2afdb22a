import { readFile, stat } from 'node:fs/promises';
import type { SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import { BerthError, errorCode, errorMessage } from '../lib/errors.js';
import { createKeyedQueue } from '../lib/queue.js';
import { decodeText } from '../lib/text.js';
import { watchFiles } from '../lib/watch-files.js';
import { contextOf } from './contexts.js';
import { type Leaf, readLeaf } from './leaf.js';

const MAX_FILE_BYTES = 1e6;

export interface FilePaths {
  chain: string;
  key: string;
}

export interface Supplied {
  leaf: Leaf;
  context: SecureContext;
}

/**
 * The operator's own certificate, if one is configured. It is reloaded when its files change. If the new files are not
 * a valid pair, the previous certificate stays in use.
 */
export interface SuppliedFiles {
  current(): Supplied | undefined;
  close(): Promise<void>;
}

const unusable = (message: string, fix: string): BerthError => new BerthError({ code: 'bad_setting', message, fix });

async function readPem(path: string, variable: string, label: RegExp): Promise<string> {
  const fail = (why: string): BerthError =>
    unusable(`${variable} names ${path}, which ${why}.`, "Point it at a PEM file that the server's user can read.");
  const unread = (error: unknown): Promise<never> => Promise.reject(fail(`cannot be read (${errorCode(error)})`));
  const found = await stat(path).catch(unread);
  if (!found.isFile() || found.size > MAX_FILE_BYTES) throw fail('is not a file of at most 1 MB');
  const text = decodeText(await readFile(path).catch(unread)).replace(/\r\n?/g, '\n');
  if (!label.test(text)) throw fail(`has no line like ${label.source.replace(/\(.*\)\?/, '')}`);
  return text;
}

export async function readSupplied(paths: FilePaths): Promise<Supplied> {
  const chain = await readPem(paths.chain, 'BERTH_TLS_CERT', /-----BEGIN CERTIFICATE-----/);
  const key = await readPem(paths.key, 'BERTH_TLS_KEY', /-----BEGIN (RSA |EC )?PRIVATE KEY-----/);
  try {
    const leaf = readLeaf(chain);
    if (!leaf.isFor(key)) throw new Error('the key is for another certificate');
    return { leaf, context: contextOf({ cert: chain, key }) };
  } catch (error) {
    throw unusable(
      `BERTH_TLS_CERT and BERTH_TLS_KEY do not make a working pair: ${errorMessage(error)}.`,
      "Give the whole chain with the server's own certificate first, and that certificate's key with no passphrase.",
    );
  }
}

export async function watchSupplied(paths: FilePaths | undefined, log: Logger): Promise<SuppliedFiles> {
  if (!paths) return { current: () => undefined, close: async () => {} };
  let current = await readSupplied(paths);
  const queue = createKeyedQueue();
  const complain = (error: unknown): void =>
    log.warn({ reason: errorMessage(error) }, 'kept the last certificate file');
  const reload = (): Promise<void> =>
    queue
      .run('', async () => {
        current = await readSupplied(paths);
      })
      .catch(complain);
  const close = await watchFiles([paths.chain, paths.key], reload, complain);
  await reload();
  return { current: () => current, close };
}
