import type { IncomingMessage } from 'node:http';
import { LRUCache } from 'lru-cache';
import type { Compressed } from '../../blobs/compressed.js';
import { onceOver } from '../exchanges.js';
import type { Forwarding } from '../forwarded.js';
import type { Handler } from '../handler.js';
import type { Pace } from '../pace.js';
import { answerBytes } from '../resolve.js';
import { isLong, type SendFile } from '../send-file.js';
import { type Forgetting, type Repeat, repeatKey } from './messages.js';

const REMEMBERED_BYTES = 32e6;
/**
 * How long a response is cached. After that, the worker asks the server again, and looks again for the file's
 * compressed copies.
 */
const LIFETIME_MS = 60_000;

/**
 * A worker's response cache. A worker knows no site rules: it sends the file that the server chose for an identical
 * request, and forwards everything else.
 */
export interface Repeats {
  handler: Handler;
  keep(repeat: Repeat): void;
  forget(what: Forgetting): void;
}

interface Options {
  forwarding: Forwarding;
  compressed: Compressed;
  pace: Pace;
  sendFile: SendFile;
  passOn: Handler;
}

export function createRepeats({ forwarding, compressed, pace, sendFile, passOn }: Options): Repeats {
  const known = new LRUCache<string, Repeat>({
    maxSize: REMEMBERED_BYTES,
    sizeCalculation: ({ answer }, key) => answerBytes(answer, key),
    ttl: LIFETIME_MS,
    ttlResolution: 1000,
  });
  const downloads = new Map<IncomingMessage, string>();

  return {
    handler(request, response) {
      const reads = request.method === 'GET' || request.method === 'HEAD';
      const repeat = reads ? known.get(repeatKey(request, forwarding)) : undefined;
      if (!repeat || isLong(repeat.answer)) pace.watch(request, response);
      if (!repeat) return passOn(request, response);
      if (isLong(repeat.answer)) {
        downloads.set(request, repeat.siteId);
        onceOver(request, response, () => downloads.delete(request));
      }
      // If sending fails, forward the request so that the server reports and logs the error.
      sendFile(request, response, repeat.answer).catch(() =>
        response.headersSent ? response.destroy() : passOn(request, response),
      );
    },
    keep(repeat) {
      compressed.forget(repeat.answer.file.hash);
      known.set(repeat.key, repeat);
    },
    forget({ sites, closed }) {
      const [stale, cut] = [new Set(sites), new Set(closed)];
      if (!sites) known.clear();
      for (const { key, siteId } of [...known.values()]) if (stale.has(siteId)) known.delete(key);
      for (const [request, siteId] of downloads) if (cut.has(siteId)) request.socket.destroy();
    },
  };
}
