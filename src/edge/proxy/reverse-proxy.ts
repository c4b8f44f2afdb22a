import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { type Duplex, PassThrough } from 'node:stream';
import type { Dispatcher } from 'undici';
import { errorCode } from '../../lib/errors.js';
import { markAwaitingUpstream } from '../http/idle-timeout.js';
import { type Notice, sendNotice } from '../http/notice-page.js';
import { http2StreamOf, isUpgrade } from '../http/request-lifecycle.js';
import { batchWrites } from '../http/write-batching.js';
import type { Upstream } from './connection-pool.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);
const LOST_CONNECTION = new Set(['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE']);

/** A request to proxy, and how to proxy it. */
export interface ProxyExchange {
  request: IncomingMessage;
  response: ServerResponse;
  headers: string[];
  /** Converts the upstream's response headers into those for the visitor. */
  readHeaders(raw: Buffer[]): Record<string, string | string[]>;
  upstream: Upstream;
  /** How long an upgraded connection may be silent. */
  idleMs: number;
  /** Returns the error page to send if the upstream gives no usable response. */
  noAnswer(error: Error): Notice;
}

const dispatch = batchWrites(
  (to: Dispatcher, options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler) =>
    to.dispatch(options, handler),
);
const endResponseBatched = batchWrites((response: ServerResponse, last: Buffer) => response.end(last));

function hasBody(request: IncomingMessage): boolean {
  const length = request.headers['content-length'];
  if (length !== undefined) return length !== '0';
  const stream = http2StreamOf(request);
  return stream ? !stream.endAfterHeaders : 'transfer-encoding' in request.headers;
}

function pipeUpgrade(
  visitor: Socket,
  guest: Duplex,
  raw: Buffer[],
  { request, idleMs, readHeaders }: ProxyExchange,
): void {
  const headers = { ...readHeaders(raw), connection: 'Upgrade', upgrade: request.headers.upgrade ?? '' };
  const lines = Object.entries(headers).flatMap(([name, value]) =>
    [value].flat().map((each) => `${name}: ${each}\r\n`),
  );
  visitor.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join('')}\r\n`, 'latin1');
  visitor.setTimeout(idleMs, () => visitor.destroy()).on('close', () => guest.destroy());
  guest.on('error', () => visitor.destroy()).on('close', () => visitor.destroySoon());
  visitor.pipe(guest).pipe(visitor);
}

/**
 * Proxies one request to a machine or another process, streaming in both directions. If either side disconnects, the
 * other is closed.
 */
export function proxyRequest(exchange: ProxyExchange): void {
  const { request, response, headers, upstream } = exchange;
  // The visitor may have disconnected during authorization, in which case the `close` event has already fired.
  if (request.socket.destroyed) return;
  const upgrade = isUpgrade(request) ? request.headers.upgrade : undefined;
  // Undici destroys the body stream on failure. Give it a stream piped from the request, rather than the request
  // itself, so that the visitor's connection survives to receive the error page.
  const body = !upgrade && hasBody(request) ? request.pipe(new PassThrough()) : undefined;
  const options = { method: request.method ?? 'GET', path: request.url ?? '/', headers, body, upgrade };
  const doneWaiting = markAwaitingUpstream(request);
  let mayRetry = !body && IDEMPOTENT.has(options.method);
  let abort: ((reason: Error) => void) | undefined;
  let resume: () => void;
  let isUpstreamDone = false;
  /** The bytes of the response still to come, or NaN if it has no Content-Length. */
  let remainingBytes = Number.NaN;
  let isEnding = false;
  let hasVisitorLeft = false;

  response.on('close', () => {
    doneWaiting();
    hasVisitorLeft = true;
    if (!isUpstreamDone) abort?.(new Error('the visitor left'));
  });

  const handler: Dispatcher.DispatchHandler = {
    onConnect(stop) {
      abort = stop;
      if (hasVisitorLeft) stop(new Error('the visitor left'));
    },
    onHeaders(status, raw, resumeUpstream) {
      if (status < 200) return true;
      mayRetry = false;
      resume = resumeUpstream;
      const responseHeaders = exchange.readHeaders(raw);
      response.writeHead(status, responseHeaders);
      remainingBytes = Number(responseHeaders['content-length']);
      // A response with no length may be an event stream whose first event is far off, so send its headers now.
      if (responseHeaders['content-length'] === undefined) response.flushHeaders();
      return true;
    },
    onData(chunk) {
      remainingBytes -= chunk.length;
      // Most responses are a single chunk. Passing the last chunk to `end` saves a write.
      isEnding = remainingBytes === 0;
      if (isEnding) endResponseBatched(response, chunk);
      if (isEnding || response.write(chunk)) return true;
      response.once('drain', resume);
      return false;
    },
    onComplete() {
      isUpstreamDone = true;
      // Drain the request body, because a client may not read the response until it has finished sending.
      if (body) request.unpipe(body).resume();
      if (!isEnding) response.end();
    },
    onUpgrade(_, raw, guest) {
      isUpstreamDone = true;
      const visitor = response.socket;
      if (!visitor || hasVisitorLeft) return void guest.destroy();
      response.detachSocket(visitor);
      pipeUpgrade(visitor, guest, raw as Buffer[], exchange);
    },
    onError(error) {
      if (hasVisitorLeft) return;
      // Retry once on a new connection. The app may have closed an idle one just as it was reused.
      if (mayRetry && LOST_CONNECTION.has(errorCode(error) ?? '')) {
        mayRetry = false;
        const retryClient = upstream.fresh();
        retryClient.dispatch(options, handler);
        return void retryClient.close().catch(() => {});
      }
      isUpstreamDone = true;
      if (body) request.unpipe(body).resume();
      if (response.headersSent) return void response.destroy(error);
      // Clear the headers. Any that HTTP/2 rejected are still set, and would make the error page fail too.
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      sendNotice(request, response, exchange.noAnswer(error));
    },
  };
  dispatch(upstream.pooled, options, handler);
}
