import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Http2ServerResponse } from 'node:http2';
import { batchWrites } from './write-batching.js';

/** Up to this body size, copying the head and body into one write is faster than two writes. */
const MAX_JOINED_BYTES = 16_000;
const ENTRY_OVERHEAD_BYTES = 800;
const LIFETIME_MS = 30_000;
/** The start of every HTTP/1.1 response. The date follows and has a fixed length, so it can be updated in place. */
const HEAD_PREFIX = 'HTTP/1.1 200 OK\r\ndate: ';

/**
 * A cache of recent responses that are ready to send. For HTTP/1.1 it holds the exact bytes, which saves Node from
 * validating, formatting and joining the same headers again. That work would otherwise be a sixth of the cost of
 * serving a small file.
 */
export interface PreparedResponses {
  /** Sends the response cached for this key and the request's Accept-Encoding. Returns false if none can be used. */
  trySend(key: object, request: IncomingMessage, response: ServerResponse): boolean;
  /**
   * Caches a 200 response. The cached headers are later sent unchecked, so call this only after Node has sent them once
   * without throwing.
   */
  store(key: object, request: IncomingMessage, headers: OutgoingHttpHeaders, body: Buffer): void;
}

interface PreparedResponse {
  headers: OutgoingHttpHeaders;
  body: Buffer;
  /** For HTTP/1.1, the serialised head, followed by the body if that is small. It is built on first use. */
  wireBytes?: Buffer;
  /** The date that is currently written in `wireBytes`. */
  date?: string;
}

let date: string | undefined;

function dateNow(): string {
  if (date) return date;
  const now = new Date();
  setTimeout(() => {
    date = undefined;
  }, 1000 - now.getMilliseconds()).unref();
  date = now.toUTCString();
  return date;
}

function isUnconditionalGet({ httpVersion, method, headers }: IncomingMessage): boolean {
  return (
    httpVersion !== '1.0' && method === 'GET' && !(headers.range || headers['if-none-match'] || headers['if-match'])
  );
}

function serialize({ headers, body }: PreparedResponse): Buffer {
  const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  const head = Buffer.from(`${HEAD_PREFIX}${dateNow()}\r\n${lines.join('')}\r\n`, 'latin1');
  return body.length <= MAX_JOINED_BYTES ? Buffer.concat([head, body]) : head;
}

function sendOverHttp1(prepared: PreparedResponse, response: ServerResponse): void {
  // Node uses these two private fields to record that the headers were sent. Once they are set, Node adds no head of
  // its own, and sends the prepared bytes as they are.
  const internals = response as unknown as { _header: string; _headerSent: boolean };
  internals._header = 'sent';
  internals._headerSent = true;
  prepared.wireBytes ??= serialize(prepared);
  if (prepared.date !== dateNow()) {
    prepared.date = dateNow();
    prepared.wireBytes.write(prepared.date, HEAD_PREFIX.length, 'latin1');
  }
  if (prepared.body.length <= MAX_JOINED_BYTES) return void response.end(prepared.wireBytes);
  response.write(prepared.wireBytes);
  response.end(prepared.body);
}

/**
 * Sends the headers directly on the HTTP/2 stream. Going through `response.writeHead` would make Node wait a tick for
 * trailers, and then send an extra frame.
 */
function sendOverHttp2({ headers, body }: PreparedResponse, response: Http2ServerResponse): void {
  if (response.stream.destroyed || response.stream.closed) return;
  response.stream.respond(headers);
  response.end(body);
}

export function createPreparedResponses(maxBytes: number): PreparedResponses {
  const cache = new Map<object, Map<unknown, PreparedResponse>>();
  const send = batchWrites(sendOverHttp1);
  let bytes = 0;

  function clear(): void {
    cache.clear();
    bytes = 0;
  }

  return {
    trySend(key, request, response) {
      const prepared = cache.get(key)?.get(request.headers['accept-encoding']);
      if (!prepared || !isUnconditionalGet(request)) return false;
      if (request.httpVersion === '2.0') sendOverHttp2(prepared, response as unknown as Http2ServerResponse);
      else if (request.httpVersion === '1.1' && response.shouldKeepAlive) send(prepared, response);
      else return false;
      return true;
    },
    store(key, request, headers, body) {
      if (bytes > maxBytes || !isUnconditionalGet(request)) return;
      if (bytes === 0) setTimeout(clear, LIFETIME_MS).unref();
      const accepted = request.headers['accept-encoding'];
      const prepared = { headers, body };
      cache.set(key, (cache.get(key) ?? new Map()).set(accepted, prepared));
      bytes += ENTRY_OVERHEAD_BYTES + body.length + (accepted?.length ?? 0);
    },
  };
}
