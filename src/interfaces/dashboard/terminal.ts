/**
 * A terminal over a WebSocket. Binary messages carry the terminal's bytes. Text messages are JSON: the browser sends
 * its size and how many bytes it has drawn, and the server sends why the terminal ended.
 */
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { finished } from 'node:stream/promises';
import type { WebSocket } from 'ws';
import { z } from 'zod';
import type { CallerStreams } from '../../commands/framework/command.js';
import { BerthError } from '../../lib/errors.js';
import { printable } from '../../lib/text/strings.js';
import type { GuestProcess } from '../../machines/index.js';
import type { PageContext } from './ui/page-context.js';

/**
 * Output pauses once the browser has this many bytes left to draw. Otherwise a long backlog would keep scrolling after
 * the user pressed Ctrl-C.
 */
const MAX_UNDRAWN_BYTES = 256_000;
/** The limit on one paste, and on input that is buffered for a program that is not reading it. */
const MAX_INPUT_BYTES = 1e6;
const PING_MS = 30_000;

const dimension = z.coerce.number().int().min(1).max(1000);
const SIZE = z.object({ cols: dimension, rows: dimension });
const MESSAGE = z.union([SIZE, z.object({ drawn: z.number().int().min(0) })]);

function readMessage(data: Buffer): z.output<typeof MESSAGE> | undefined {
  try {
    return MESSAGE.parse(JSON.parse(`${data}`));
  } catch {
    return undefined;
  }
}

function streamsOf(socket: WebSocket, size: z.output<typeof SIZE>): CallerStreams {
  return {
    request: { pty: { term: 'xterm-256color', ...size }, env: { COLORTERM: 'truecolor' } },
    async attach(process: GuestProcess, signal) {
      const outputs = [process.stdout, process.stderr];
      let undrawn = 0;
      function updateBackpressure(change: number): void {
        undrawn = Math.max(0, undrawn + change);
        const behind = Math.max(undrawn, socket.bufferedAmount) > MAX_UNDRAWN_BYTES && !signal.aborted;
        for (const output of outputs) output[behind ? 'pause' : 'resume']();
      }
      for (const output of outputs) {
        output.on('data', (chunk: Buffer) => {
          socket.send(chunk, () => updateBackpressure(0));
          updateBackpressure(chunk.length);
        });
      }
      socket.on('message', (data: Buffer, isBinary) => {
        const message = isBinary ? undefined : readMessage(data);
        if (message && 'drawn' in message) updateBackpressure(-message.drawn);
        else if (message) process.resize(message.cols, message.rows);
        else if (isBinary && process.stdin.writable && process.stdin.writableLength < MAX_INPUT_BYTES)
          process.stdin.write(data);
      });
      socket.resume();
      return process.wait(signal);
    },
  };
}

async function acceptWebSocket(request: IncomingMessage, response: ServerResponse): Promise<WebSocket | undefined> {
  const { WebSocketServer } = await import('ws');
  const server = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload: MAX_INPUT_BYTES });
  const connection = request.socket as Socket;
  response.detachSocket(connection);
  const accepted = new Promise<WebSocket>((resolve) =>
    server.handleUpgrade(request, connection, Buffer.alloc(0), resolve),
  );
  return Promise.race([
    accepted,
    finished(connection).then(
      () => undefined,
      () => undefined,
    ),
  ]);
}

/** Upgrades a request to a WebSocket, and runs `ssh NAME` over it. */
export async function serveTerminal(
  page: PageContext,
  name: string,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const socket = await acceptWebSocket(request, response);
  if (!socket) return;
  const disconnected = new AbortController();
  let isResponsive = true;
  const ping = setInterval(() => {
    if (isResponsive || socket.isPaused) socket.ping();
    else socket.terminate();
    isResponsive = false;
  }, PING_MS);
  socket
    .on('error', () => {})
    .on('pong', () => {
      isResponsive = true;
    });
  socket.on('close', () => disconnected.abort(new BerthError({ code: 'cancelled', message: 'The page was closed.' })));
  // A stopped machine has to start first. Pause the socket until its shell is ready, so that anything typed meanwhile
  // is not lost.
  socket.pause();

  const { searchParams } = page.url;
  const streams = streamsOf(socket, SIZE.safeParse(Object.fromEntries(searchParams)).data ?? { cols: 80, rows: 24 });
  const callOptions = { streams, signal: disconnected.signal };
  const ended = await page
    .run('ssh', { name, session: searchParams.has('session') }, { callOptions, untimed: true })
    .then(
      ({ status }) => (status === 0 ? 'The shell has ended.' : `The shell ended with status ${status}.`),
      (error: BerthError) => printable(error.lines(page.addresses.ssh()).join(' ')),
    );
  clearInterval(ping);
  socket.resume();
  socket.send(JSON.stringify({ ended }));
  socket.close();
}
