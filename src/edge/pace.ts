import type { IncomingMessage, ServerResponse } from 'node:http';
import { constants, type ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { formatBytes, formatDuration } from '../lib/units.js';
import { isUpgrade, streamOf } from './exchanges.js';

/** How often each client is looked at within the time that it is allowed. */
const LOOKS = 4;

/**
 * Ends the exchanges of clients that keep the server waiting, and send or take next to nothing. Time in which the server
 * or an app is the slow one does not count.
 */
export interface Pace {
  /** For a request that may have a body, or a large answer. */
  watch(request: IncomingMessage, response: ServerResponse): void;
  /** Starts looking, at those and at whether these TCP sockets take what is written to them. Call the result to stop. */
  start(sockets: ReadonlySet<Socket>): () => void;
}

/** Node's public counts move only once a write is whole, and that can be a megabyte. */
interface TcpInternals {
  _handle?: { bytesWritten: number; writeQueueSize: number } | null;
}

/** An answer that has begun while the body is still coming is a conversation, and may go as slowly as it likes. */
function awaitsBody(request: IncomingMessage, response: ServerResponse): boolean {
  if (request.readableLength > 0 || (response.headersSent && !response.writableEnded)) return false;
  const stream = streamOf(request);
  return stream ? !stream.state.remoteClose && stream.readableLength === 0 : !request.complete;
}

export function createPace({ limits, meters }: { limits: Limits; meters: Meters }): Pace {
  const exchanges = new Map<IncomingMessage, ServerResponse>();
  const waits = new WeakMap<object, { from: number; looks: number }>();
  const advice = `The body came at less than ${formatBytes(limits.httpSlowBytes)} in ${formatDuration(limits.httpSlowTime)}, which is the limit. Send it again.\n`;
  const tooSlow = `HTTP/1.1 408 Request Timeout\r\nconnection: close\r\ncontent-type: text/plain\r\ncontent-length: ${advice.length}\r\n\r\n${advice}`;

  /** `moved` is the client's bytes so far, or undefined if nothing waits for it. */
  function hasStalled(client: object, moved: number | undefined): boolean {
    const wait = waits.get(client);
    if (moved === undefined) waits.delete(client);
    else if (!wait || moved - wait.from >= limits.httpSlowBytes) waits.set(client, { from: moved, looks: 0 });
    else if (++wait.looks === LOOKS) {
      meters.refusals.httpSlowBytes++;
      return true;
    }
    return false;
  }

  function lookAtSocket(socket: Socket): void {
    const tcp = (socket as TcpInternals)._handle;
    const taken = tcp?.writeQueueSize ? tcp.bytesWritten - tcp.writeQueueSize : undefined;
    if (hasStalled(socket, taken)) socket.destroy();
  }

  function lookAtBody(request: IncomingMessage, response: ServerResponse): void {
    const { socket } = request;
    // Node takes the socket from a request that has been destroyed.
    if (request.complete || request.destroyed || socket.destroyed) return void exchanges.delete(request);
    if (!hasStalled(request, awaitsBody(request, response) ? socket.bytesRead : undefined)) return;
    if (response.socket && !response.headersSent) socket.write(tooSlow);
    socket.destroy();
  }

  /** Node counts no bytes for one stream, so it goes by those of its connection. */
  function lookAtStream(stream: ServerHttp2Stream, request: IncomingMessage, response: ServerResponse): void {
    const socket = stream.session?.socket;
    if (!socket || stream.destroyed) return void exchanges.delete(request);
    const taken = stream.writableLength > 0 ? socket.bytesWritten : undefined;
    if (
      !hasStalled(request, awaitsBody(request, response) ? socket.bytesRead : undefined) &&
      !hasStalled(stream, taken)
    )
      return;
    stream.close(constants.NGHTTP2_ENHANCE_YOUR_CALM);
    // Closing alone waits for the answer to have been written.
    stream.destroy();
  }

  return {
    watch(request, response) {
      const { headers } = request;
      if (!streamOf(request) && !headers['content-length'] && !headers['transfer-encoding']) return;
      if (isUpgrade(request)) return;
      exchanges.set(request, response);
      (streamOf(request) ?? request).once('close', () => exchanges.delete(request));
    },
    start(sockets) {
      const timer = setInterval(
        () => {
          for (const socket of sockets) lookAtSocket(socket);
          for (const [request, response] of exchanges) {
            const stream = streamOf(request);
            if (stream) lookAtStream(stream, request, response);
            else lookAtBody(request, response);
          }
        },
        Math.min((limits.httpSlowTime * 1000) / LOOKS, 2 ** 31 - 1),
      ).unref();
      return () => clearInterval(timer);
    },
  };
}
