import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Run } from '../runner/run.js';
import type { Runner } from '../runner/runner.js';
import { isUpgrade, onceOver } from './exchanges.js';
import type { Passage } from './forwarded.js';
import type { GuestProxy } from './guest-proxy.js';
import { awaitingMachine } from './idle.js';
import { type Notice, sendNotice } from './notice.js';
import type { AppRoute } from './routes.js';

/**
 * Proxies a request to the app's live release. The request is queued while the app wakes, restarts or hands over its
 * volume.
 */
export type AppProxy = (route: AppRoute, request: IncomingMessage, response: ServerResponse, passage: Passage) => void;

export function createAppProxy({
  runner,
  toGuest,
  addresses,
}: {
  runner: Runner;
  toGuest: GuestProxy;
  addresses: Addresses;
}): AppProxy {
  function unavailable({ name }: AppRoute, error: unknown): Notice {
    const problem = error instanceof BerthError ? error : undefined;
    return {
      status: 503,
      title: `${name} is not available`,
      text: `${problem?.message ?? 'Try again in a moment.'}${problem?.command ? ` ${problem.fix}:` : ''}`,
      command: problem?.command && `${addresses.ssh()}${problem.command} ${name}`,
      headers: { 'retry-after': '5' },
    };
  }

  function noAnswer({ name }: AppRoute): Notice {
    const text = 'Its web process closed the connection. If it is yours, see why:';
    return { status: 502, title: `${name} gave no answer`, text, command: `${addresses.ssh()}logs ${name}` };
  }

  function pass(run: Run, route: AppRoute, request: IncomingMessage, response: ServerResponse, passage: Passage): void {
    if (request.socket.destroyed) return;
    const end = run.traffic.begin(
      isUpgrade(request) || request.headers.accept === 'text/event-stream' ? 'stream' : 'request',
    );
    onceOver(request, response, end);
    toGuest(run, request, response, passage, () => noAnswer(route));
  }

  return (route, request, response, passage) => {
    const run = runner.open(route.id);
    if (run) return pass(run, route, request, response, passage);
    if (request.socket.destroyed) return;
    const left = new AbortController();
    (response.socket ? response : request.socket).once('close', () => left.abort());
    runner
      .whenOpen(route.id, 'web', left.signal, (opened) => pass(opened, route, request, response, passage))
      .catch((error: unknown) => left.signal.aborted || sendNotice(request, response, unavailable(route, error)))
      .finally(awaitingMachine(request));
  };
}
