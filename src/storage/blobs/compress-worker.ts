import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { setPriority } from 'node:os';
import { dirname } from 'node:path';
import { parentPort } from 'node:worker_threads';
import { brotliCompressSync, constants, gzipSync } from 'node:zlib';

export interface CompressJob {
  source: string;
  br: string;
  gzip: string;
}

/** Brotli's best level manages about 1 MB a second, which is too slow for big files. */
const BEST_BROTLI_MAX_BYTES = 512_000;
const WORTHWHILE_RATIO = 0.95;

function brotli(content: Buffer): Buffer {
  return brotliCompressSync(content, {
    params: {
      [constants.BROTLI_PARAM_QUALITY]: content.length <= BEST_BROTLI_MAX_BYTES ? 11 : 7,
      [constants.BROTLI_PARAM_SIZE_HINT]: content.length,
    },
  });
}

/**
 * Writes a compressed copy atomically. If it is barely smaller than the original, writes an empty file instead, which
 * records that compression need not be tried again.
 */
function save(path: string, original: Buffer, compressed: Buffer): void {
  const tempPath = `${path}.${randomBytes(6).toString('hex')}`;
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  writeFileSync(tempPath, compressed.length < original.length * WORTHWHILE_RATIO ? compressed : '', { flush: true });
  renameSync(tempPath, path);
}

// On Linux a priority belongs to a thread, so this slows only the compression.
setPriority(19);

parentPort?.on('message', (job: CompressJob) => {
  try {
    if (!existsSync(job.br) || !existsSync(job.gzip)) {
      const content = readFileSync(job.source);
      save(job.gzip, content, gzipSync(content, { level: 9 }));
      save(job.br, content, brotli(content));
    }
    parentPort?.postMessage(undefined);
  } catch (error) {
    parentPort?.postMessage(String(error));
  }
});
