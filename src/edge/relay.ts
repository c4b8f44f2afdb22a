import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { type Duplex, PassThrough } from 'node:stream';
import type { Dispatcher } from 'undici';
import { errorCode } from '../lib/errors.js';
import { isUpgrade, streamOf } from './exchanges.js';
import { awaitingMachine } from './idle.js';
import { type Notice, sendNotice } from './notice.js';
import { together } from './together.js';
import type { Upstream } from './upstreams.js';

const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'PUT', 'DELETE']);
const LOST_CONNECTION = new Set(['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE']);

export interface Exchange {
  request: IncomingMessage;
  response: ServerResponse;
  headers: string[];
  /** Makes the answer's headers fit for the visitor. */
  readHeaders(raw: Buffer[]): Record<string, string | string[]>;
  upstream: Upstream;
  /** How long an upgraded connection may be silent. */
  idleMs: number;
  /** The page for when there was no answer that could be sent. */
  noAnswer(error: Error): Notice;
}

const dispatch = together((to: Dispatcher, options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler) =>
  to.dispatch(options, handler),
);
const endWith = together((response: ServerResponse, last: Buffer) => response.end(last));

function hasBody(request: IncomingMessage): boolean {
  const length = request.headers['content-length'];
  if (length !== undefined) return length !== '0';
  const stream = streamOf(request);
  return stream ? !stream.endAfterHeaders : 'transfer-encoding' in request.headers;
}

function splice(visitor: Socket, guest: Duplex, raw: Buffer[], { request, idleMs, readHeaders }: Exchange): void {
  const headers = { ...readHeaders(raw), connection: 'Upgrade', upgrade: request.headers.upgrade ?? '' };
  const lines = Object.entries(headers).flatMap(([name, value]) =>
    [value].flat().map((each) => `${name}: ${each}\r\n`),
  );
  visitor.write(`HTTP/1.1 101 Switching Protocols\r\n${lines.join('')}\r\n`, 'latin1');
  visitor.setTimeout(idleMs, () => visitor.destroy()).on('close', () => guest.destroy());
  guest.on('error', () => visitor.destroy()).on('close', () => visitor.destroySoon());
  visitor.pipe(guest).pipe(visitor);
}

/** Carries one request to a machine or another process, and its answer back, both as they come. Either side leaving ends the other. */
export function relay(exchange: Exchange): void {
  const { request, response, headers, upstream } = exchange;
  // A visitor can leave while they are at the gate, and there would be no event to tell of that any more.
  if (request.socket.destroyed) return;
  const upgrade = isUpgrade(request) ? request.headers.upgrade : undefined;
  // Undici destroys a body when it fails, which must not take the visitor's connection with it.
  const body = !upgrade && hasBody(request) ? request.pipe(new PassThrough()) : undefined;
  const options = { method: request.method ?? 'GET', path: request.url ?? '/', headers, body, upgrade };
  const doneWaiting = awaitingMachine(request);
  let mayRetry = !body && IDEMPOTENT.has(options.method);
  let abort: ((reason: Error) => void) | undefined;
  let resume: () => void;
  let over = false;
  /** Bytes of the answer that are still to come, if it has a length. */
  let due = Number.NaN;
  let ending = false;
  let left = false;

  response.on('close', () => {
    doneWaiting();
    left = true;
    if (!over) abort?.(new Error('the visitor left'));
  });

  const handler: Dispatcher.DispatchHandler = {
    onConnect(stop) {
      abort = stop;
      if (left) stop(new Error('the visitor left'));
    },
    onHeaders(status, raw, more) {
      if (status < 200) return true;
      mayRetry = false;
      resume = more;
      const answer = exchange.readHeaders(raw);
      response.writeHead(status, answer);
      due = Number(answer['content-length']);
      // With no length it may be a stream, whose first event is a long way off.
      if (answer['content-length'] === undefined) response.flushHeaders();
      return true;
    },
    onData(chunk) {
      due -= chunk.length;
      // Most answers are one piece, which then goes out with its end.
      ending = due === 0;
      if (ending) endWith(response, chunk);
      if (ending || response.write(chunk)) return true;
      response.once('drain', resume);
      return false;
    },
    onComplete() {
      over = true;
      // A client that is still sending may not read the answer until it has done.
      if (body) request.unpipe(body).resume();
      if (!ending) response.end();
    },
    onUpgrade(_, raw, guest) {
      over = true;
      const visitor = response.socket;
      if (!visitor || left) return void guest.destroy();
      response.detachSocket(visitor);
      splice(visitor, guest, raw as Buffer[], exchange);
    },
    onError(error) {
      if (left) return;
      // The app may have closed an idle connection just as it was used again.
      if (mayRetry && LOST_CONNECTION.has(errorCode(error) ?? '')) {
        mayRetry = false;
        const once = upstream.fresh();
        once.dispatch(options, handler);
        return void once.close().catch(() => {});
      }
      over = true;
      if (body) request.unpipe(body).resume();
      if (response.headersSent) return void response.destroy(error);
      // Headers that HTTP/2 refused are still set, and would be refused again.
      for (const name of response.getHeaderNames()) response.removeHeader(name);
      sendNotice(request, response, exchange.noAnswer(error));
    },
  };
  dispatch(upstream.pooled, options, handler);
}
