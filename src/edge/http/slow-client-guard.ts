import type { IncomingMessage, ServerResponse } from 'node:http';
import { constants, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Limits } from '../../config/limits.js';
import type { Meters } from '../../core/quotas/meters.js';
import { formatBytes, formatDuration } from '../../lib/text/units.js';
import { http2StreamOf, isUpgrade } from './request-lifecycle.js';

/** How many times each client is checked within `httpSlowTime`. */
const CHECKS_PER_WINDOW = 4;

/**
 * Disconnects clients that keep the server waiting while they send or read almost nothing. Time spent waiting for the
 * server or an app does not count against them.
 */
export interface SlowClientGuard {
  /** Watches a request that may have a body or a large response. */
  watch(request: IncomingMessage, response: ServerResponse): void;
  /**
   * Starts the periodic checks. They cover the watched requests, and also `sockets`, whose clients must keep reading
   * what is sent to them. Call the returned function to stop.
   */
  start(sockets: ReadonlySet<Socket>): () => void;
}

/**
 * Private fields of Node's TCP handle, which show how much has really been sent. The public counters are too coarse:
 * they advance only when a whole write completes, and one write can be a megabyte.
 */
interface TcpInternals {
  _handle?: { bytesWritten: number; writeQueueSize: number } | null;
}

/**
 * Returns whether the server is waiting for more of the request body. It returns false while a response is being sent,
 * because the exchange is then a two-way stream, which has no minimum speed.
 */
function isAwaitingBody(request: IncomingMessage, response: ServerResponse): boolean {
  if (request.readableLength > 0 || (response.headersSent && !response.writableEnded)) return false;
  const stream = http2StreamOf(request);
  return stream ? !stream.state.remoteClose && stream.readableLength === 0 : !request.complete;
}

export function createSlowClientGuard({ limits, meters }: { limits: Limits; meters: Meters }): SlowClientGuard {
  const exchanges = new Map<IncomingMessage, ServerResponse>();
  const waits = new WeakMap<object, { startBytes: number; checks: number }>();
  const advice = `The request body arrived at less than ${formatBytes(limits.httpSlowBytes)} in ${formatDuration(limits.httpSlowTime)}, which is the limit. Send it again.\n`;
  const timeoutResponse = `HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-type: text/plain\r\ncontent-length: ${advice.length}\r\n\r\n${advice}`;

  /**
   * Called at each periodic check. Returns true if the client moved too few bytes for a whole window. `transferred` is
   * the client's total so far, or undefined if the server is not waiting on the client.
   */
  function hasStalled(client: object, transferred: number | undefined): boolean {
    const wait = waits.get(client);
    if (transferred === undefined) waits.delete(client);
    else if (!wait || transferred - wait.startBytes >= limits.httpSlowBytes)
      waits.set(client, { startBytes: transferred, checks: 0 });
    else if (++wait.checks === CHECKS_PER_WINDOW) {
      meters.refusals.httpSlowBytes++;
      return true;
    }
    return false;
  }

  function checkSocket(socket: Socket): void {
    const tcp = (socket as TcpInternals)._handle;
    const sentBytes = tcp?.writeQueueSize ? tcp.bytesWritten - tcp.writeQueueSize : undefined;
    if (hasStalled(socket, sentBytes)) socket.destroy();
  }

  function checkRequestBody(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    // Check `request.destroyed` first, because Node clears the socket of a destroyed request.
    if (request.complete || request.destroyed || socket.destroyed) return void exchanges.delete(request);
    if (!hasStalled(request, isAwaitingBody(request, response) ? socket.bytesRead : undefined)) return;
    if (response.socket && !response.headersSent) socket.write(timeoutResponse);
    socket.destroy();
  }

  /** Checks an HTTP/2 stream. Node has no byte counts per stream, so this uses those of its connection. */
  function checkHttp2Stream(stream: ServerHttp2Stream, request: IncomingMessage, response: ServerResponse): void {
    const socket = stream.session?.socket;
    if (!socket || stream.destroyed) return void exchanges.delete(request);
    const sentBytes = stream.writableLength > 0 ? socket.bytesWritten : undefined;
    if (
      !hasStalled(request, isAwaitingBody(request, response) ? socket.bytesRead : undefined) &&
      !hasStalled(stream, sentBytes)
    )
      return;
    stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
    // `close` alone would wait until the response had been written.
    stream.destroy();
  }

  return {
    watch(request, response) {
      const { headers } = request;
      if (!http2StreamOf(request) && !headers['content-length'] && !headers['transfer-encoding']) return;
      if (isUpgrade(request)) return;
      exchanges.set(request, response);
      (http2StreamOf(request) ?? request).once('close', () => exchanges.delete(request));
    },
    start(sockets) {
      const timer = setInterval(
        () => {
          for (const socket of sockets) checkSocket(socket);
          for (const [request, response] of exchanges) {
            const stream = http2StreamOf(request);
            if (stream) checkHttp2Stream(stream, request, response);
            else checkRequestBody(request, response);
          }
        },
        Math.min((limits.httpSlowTime * 1000) / CHECKS_PER_WINDOW, 2 ** 31 - 1),
      ).unref();
      return () => clearInterval(timer);
    },
  };
}
