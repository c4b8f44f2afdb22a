import { ServerResponse } from 'node:http';
import { Http2ServerResponse } from 'node:http2';
import type { Meters } from '../../core/quotas/meters.js';

/**
 * Returns subclasses of Node's HTTP/1 and HTTP/2 responses whose `end` counts the response by status class (2xx, 3xx
 * and so on). The alternative, a listener on every response, would slow down the serving of small files.
 */
export function createCountingResponseClasses({ responses }: Meters) {
  function count(status: number): void {
    (responses[(status / 100) | 0] as number)++;
  }

  class Http1 extends ServerResponse {
    override end(chunk?: unknown, encoding?: unknown, done?: unknown): this {
      if (!this.writableEnded) count(this.statusCode);
      return super.end(chunk, encoding as BufferEncoding, done as () => void);
    }
  }

  class Http2 extends Http2ServerResponse {
    override end(chunk?: unknown, encoding?: unknown, done?: unknown): this {
      if (!this.writableEnded) count(this.statusCode);
      return super.end(chunk as string, encoding as BufferEncoding, done as () => void);
    }
  }

  return { Http1: Http1 as typeof ServerResponse, Http2: Http2 as typeof Http2ServerResponse };
}
