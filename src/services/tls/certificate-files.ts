import { readFile, stat } from 'node:fs/promises';
import type { SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { BerthError, errorCode, errorMessage } from '../../lib/errors.js';
import { watchFiles } from '../../lib/fs/watch-files.js';
import { decodeText } from '../../lib/text/strings.js';
import { type LeafCertificate, readLeafCertificate } from './leaf-certificate.js';
import { secureContextFrom } from './secure-context.js';

const MAX_FILE_BYTES = 1e6;

export interface CertificateFilePaths {
  chain: string;
  key: string;
}

export interface SuppliedCertificate {
  leaf: LeafCertificate;
  context: SecureContext;
}

/**
 * The operator's own certificate, if one is configured. It is reloaded when its files change. If the new files are not
 * a valid pair, the previous certificate stays in use.
 */
export interface CertificateFiles {
  current(): SuppliedCertificate | undefined;
  close(): Promise<void>;
}

const badSetting = (message: string, fix: string): BerthError => new BerthError({ code: 'bad_setting', message, fix });

async function readPem(path: string, variable: string, label: RegExp): Promise<string> {
  const fail = (reason: string): BerthError =>
    badSetting(
      `${variable} names ${path}, which ${reason}.`,
      "Point it at a PEM file that the server's user can read.",
    );
  const onReadError = (error: unknown): Promise<never> => Promise.reject(fail(`cannot be read (${errorCode(error)})`));
  const found = await stat(path).catch(onReadError);
  if (!found.isFile() || found.size > MAX_FILE_BYTES) throw fail('is not a file of at most 1 MB');
  const text = decodeText(await readFile(path).catch(onReadError)).replace(/\r\n?/g, '\n');
  if (!label.test(text)) throw fail(`has no line like ${label.source.replace(/\(.*\)\?/, '')}`);
  return text;
}

export async function readCertificateFiles(paths: CertificateFilePaths): Promise<SuppliedCertificate> {
  const chain = await readPem(paths.chain, 'BERTH_TLS_CERT', /-----BEGIN CERTIFICATE-----/);
  const key = await readPem(paths.key, 'BERTH_TLS_KEY', /-----BEGIN (RSA |EC )?PRIVATE KEY-----/);
  try {
    const leaf = readLeafCertificate(chain);
    if (!leaf.matchesKey(key)) throw new Error('the key is for another certificate');
    return { leaf, context: secureContextFrom({ cert: chain, key }) };
  } catch (error) {
    throw badSetting(
      `BERTH_TLS_CERT and BERTH_TLS_KEY do not make a working pair: ${errorMessage(error)}.`,
      "Give the whole chain with the server's own certificate first, and that certificate's key with no passphrase.",
    );
  }
}

export async function watchCertificateFiles(
  paths: CertificateFilePaths | undefined,
  log: Logger,
): Promise<CertificateFiles> {
  if (!paths) return { current: () => undefined, close: async () => {} };
  let current = await readCertificateFiles(paths);
  const queue = createKeyedQueue();
  const logFailure = (error: unknown): void =>
    log.warn({ reason: errorMessage(error) }, 'kept the last certificate file');
  const reload = (): Promise<void> =>
    queue
      .run('', async () => {
        current = await readCertificateFiles(paths);
      })
      .catch(logFailure);
  const close = await watchFiles([paths.chain, paths.key], reload, logFailure);
  await reload();
  return { current: () => current, close };
}
