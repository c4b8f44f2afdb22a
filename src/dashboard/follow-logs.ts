import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { leaving } from '../edge/exchanges.js';
import { awaitingMachine } from '../edge/idle.js';
import { BerthError } from '../lib/errors.js';
import type { Desk } from './desk.js';

const HEARTBEAT_MS = 25_000;

/** Streams the output of `logs --follow` as server-sent events. A final `end` event says why the stream ended. */
export async function followLogs(
  desk: Desk,
  given: object,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const left = leaving(request, response, new BerthError({ code: 'cancelled', message: 'The page was closed.' }));
  if (left.aborted) return;
  const doneWaiting = awaitingMachine(request);
  response.writeHead(200, {
    'content-type': 'text/event-stream',
    'cache-control': 'no-store',
    'x-accel-buffering': 'no',
  });
  response.flushHeaders();
  const heartbeat = setInterval(() => response.write(':\n\n'), HEARTBEAT_MS);
  async function emit(_: unknown, line: string): Promise<void> {
    if (left.aborted || response.write(`data: ${JSON.stringify(line)}\n\n`)) return;
    await once(response, 'drain', { signal: left }).catch(() => {});
  }
  const ending = await desk
    .ask('logs', { ...given, follow: true }, { lent: { emit, signal: left }, untimed: true })
    .then(
      () => 'The log has ended.',
      (error: BerthError) => error.message,
    );
  clearInterval(heartbeat);
  doneWaiting();
  response.end(`event: end\ndata: ${JSON.stringify(ending)}\n\n`);
}
