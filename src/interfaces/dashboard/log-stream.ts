import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { markAwaitingUpstream } from '../../edge/http/idle-timeout.js';
import { disconnectSignal } from '../../edge/http/request-lifecycle.js';
import { BerthError } from '../../lib/errors.js';
import type { PageContext } from './ui/page-context.js';

const HEARTBEAT_MS = 25_000;

/** Streams the output of `logs --follow` as server-sent events. A final `end` event says why the stream ended. */
export async function followLogs(
  page: PageContext,
  given: object,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const disconnected = disconnectSignal(
    request,
    response,
    new BerthError({ code: 'cancelled', message: 'The page was closed.' }),
  );
  if (disconnected.aborted) return;
  const doneWaiting = markAwaitingUpstream(request);
  response.writeHead(200, {
    'content-type': 'text/event-stream',
    'cache-control': 'no-store',
    'x-accel-buffering': 'no',
  });
  response.flushHeaders();
  const heartbeat = setInterval(() => response.write(':\n\n'), HEARTBEAT_MS);
  async function emit(_: unknown, line: string): Promise<void> {
    if (disconnected.aborted || response.write(`data: ${JSON.stringify(line)}\n\n`)) return;
    await once(response, 'drain', { signal: disconnected }).catch(() => {});
  }
  const endReason = await page
    .run('logs', { ...given, follow: true }, { callOptions: { emit, signal: disconnected }, untimed: true })
    .then(
      () => 'The log has ended.',
      (error: BerthError) => error.message,
    );
  clearInterval(heartbeat);
  doneWaiting();
  response.end(`event: end\ndata: ${JSON.stringify(endReason)}\n\n`);
}
