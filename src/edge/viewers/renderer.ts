import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { Worker } from 'node:worker_threads';
import { LRUCache } from 'lru-cache';
import type { Limits } from '../../config/limits.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { detectEncoding } from '../../lib/text/strings.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { FileEntry } from '../../storage/blobs/manifest.js';
import type { TextKind } from './file-kinds.js';
import { renderPlain } from './plain-text.js';
import { type CachedRender, decodeJobText, type RenderedFile, type RenderJob } from './render-job.js';

const CACHE = { bytes: 24e6, ms: 600_000 };
const IDLE_WORKER_MS = 60_000;
const WORKER_HEAP_MB = 256;
/**
 * Markup that is more than this many times as long as `limits.viewed`, the most text that is read from a file, is
 * discarded. The file is then shown as plain text.
 */
const MAX_MARKUP_GROWTH = 6;
/** The fixed cost of a cache entry, including its title and description. */
const ENTRY_OVERHEAD_BYTES = 1200;
const SNIFFED_BYTES = 4096;
const FALLBACK_BYTES = 100_000;

interface RenderRequest {
  siteId: string;
  kind: TextKind;
  name: string;
  entry: FileEntry;
}

/** Renders text files in a worker thread, and caches the results. */
export interface Renderer {
  /**
   * Resolves to undefined if the file turns out not to be text. A file that takes too long to render is shown as plain
   * text.
   */
  render(request: RenderRequest): Promise<CachedRender | undefined>;
  close(): Promise<void>;
}

/**
 * Returns whether most non-ASCII characters are valid UTF-8. If so, the file is read as UTF-8, so that one broken
 * character does not garble the rest.
 */
function isMostlyUtf8(bytes: Buffer): boolean {
  const beyondAscii = bytes.toString('utf8', 0, FALLBACK_BYTES).match(/\P{ASCII}/gu) ?? [];
  return beyondAscii.length > 0 && beyondAscii.filter((each) => each === '\ufffd').length < beyondAscii.length / 2;
}

function looksLikeText(job: RenderJob): boolean {
  const start = decodeJobText({ ...job, bytes: job.bytes.subarray(0, SNIFFED_BYTES) });
  const unprintable = start.match(/[^\P{Cc}\s]|[\p{Co}\p{Cn}\ufffd]/gu) ?? [];
  // Up to 2% of the characters may be unprintable. A file whose extension says that it is Markdown, CSV or JSON may
  // have one more, so that a stray byte does not disqualify a short file.
  return unprintable.length <= start.length / 50 + (job.kind === 'text' ? 0 : 1);
}

export function createRenderer({ blobs, limits }: { blobs: BlobStore; limits: Limits }): Renderer {
  // A job waits in its site's queue before it joins the thread's queue. Each site thus has at most one job in the
  // thread's queue, and a site with many files cannot hold up the others.
  const [siteQueues, threadQueue] = [createKeyedQueue(), createKeyedQueue()];
  let worker: Worker | undefined;
  let idleTimer: NodeJS.Timeout | undefined;

  async function stop(): Promise<void> {
    const stopping = worker;
    worker = undefined;
    clearTimeout(idleTimer);
    await stopping?.terminate();
  }

  async function renderInThread(job: RenderJob): Promise<RenderedFile | undefined> {
    clearTimeout(idleTimer);
    try {
      if (!worker) {
        const resourceLimits = { maxOldGenerationSizeMb: WORKER_HEAP_MB };
        worker = new Worker(new URL('./render-worker.js', import.meta.url), { resourceLimits }).on('error', () => {});
        await once(worker, 'message');
      }
      worker.postMessage(job);
      const [rendered] = (await once(worker, 'message', { signal: timeoutSignal(limits.viewTime * 1000) })) as [
        RenderedFile,
      ];
      idleTimer = setTimeout(stop, IDLE_WORKER_MS).unref();
      return rendered.markup.length > MAX_MARKUP_GROWTH * limits.viewed ? undefined : rendered;
    } catch {
      return void (await stop());
    }
  }

  async function render({ kind, name, entry: { hash, size, text } }: RenderRequest): Promise<RenderedFile | undefined> {
    const bytes = await buffer(createReadStream(blobs.path(hash), { end: limits.viewed - 1 }));
    const job = {
      kind,
      name,
      bytes,
      size,
      partial: size > bytes.length,
      encoding: detectEncoding(bytes, text || isMostlyUtf8(bytes)),
    };
    if (!text && !looksLikeText(job)) return undefined;
    const rendered = await threadQueue.run('', () => renderInThread(job));
    if (rendered) return rendered;
    const start = { ...job, bytes: bytes.subarray(0, FALLBACK_BYTES), partial: size > FALLBACK_BYTES };
    return renderPlain(decodeJobText(start), start, {
      note: 'This file is too complex to render, so it is shown as text.',
    });
  }

  const cache = new LRUCache<string, { rendered?: CachedRender }, RenderRequest>({
    maxSize: CACHE.bytes,
    ttl: CACHE.ms,
    sizeCalculation: ({ rendered }, key) => key.length + (rendered?.shared.length ?? 0) + ENTRY_OVERHEAD_BYTES,
    ignoreFetchAbort: true,
    async fetchMethod(_, __, { context }) {
      const { markup, ...about } = (await siteQueues.run(context.siteId, () => render(context))) ?? {};
      return { rendered: markup === undefined ? undefined : { ...about, shared: Buffer.from(markup) } };
    },
  });

  return {
    // The key includes the site, so that response times cannot reveal that another site has the same file.
    render: async (request) =>
      (await cache.forceFetch([request.siteId, request.entry.hash, request.name].join(' '), { context: request }))
        .rendered,
    close: stop,
  };
}
