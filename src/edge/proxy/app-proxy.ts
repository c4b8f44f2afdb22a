import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Addresses } from '../../config/addresses.js';
import type { ProcessGroup } from '../../deploy/runner/process-group.js';
import type { Runner } from '../../deploy/runner/runner.js';
import { BerthError } from '../../lib/errors.js';
import { markAwaitingUpstream } from '../http/idle-timeout.js';
import { type Notice, sendNotice } from '../http/notice-page.js';
import type { ProxyOptions } from '../http/proxy-headers.js';
import { isUpgrade, onExchangeEnd } from '../http/request-lifecycle.js';
import type { AppRoute } from '../routing/route-table.js';
import type { GuestProxy } from './guest-proxy.js';

/**
 * Proxies a request to the app's live release. The request is queued while the app wakes, restarts, or passes its
 * volume from one release to the next.
 */
export type AppProxy = (
  route: AppRoute,
  request: IncomingMessage,
  response: ServerResponse,
  proxyOptions: ProxyOptions,
) => void;

export function createAppProxy({
  runner,
  proxyToGuest,
  addresses,
}: {
  runner: Runner;
  proxyToGuest: GuestProxy;
  addresses: Addresses;
}): AppProxy {
  function unavailableNotice({ name }: AppRoute, error: unknown): Notice {
    const problem = error instanceof BerthError ? error : undefined;
    return {
      status: 503,
      title: `${name} is not available`,
      text: `${problem?.message ?? 'Try again in a moment.'}${problem?.command ? ` ${problem.fix}:` : ''}`,
      command: problem?.command && `${addresses.ssh()}${problem.command} ${name}`,
      headers: { 'retry-after': '5' },
    };
  }

  function noResponseNotice({ name }: AppRoute): Notice {
    const text = 'Its web process closed the connection. If it is yours, see why:';
    return { status: 502, title: `${name} gave no answer`, text, command: `${addresses.ssh()}logs ${name}` };
  }

  function forward(
    processGroup: ProcessGroup,
    route: AppRoute,
    request: IncomingMessage,
    response: ServerResponse,
    proxyOptions: ProxyOptions,
  ): void {
    if (request.socket.destroyed) return;
    const end = processGroup.traffic.begin(
      isUpgrade(request) || request.headers.accept === 'text/event-stream' ? 'stream' : 'request',
    );
    onExchangeEnd(request, response, end);
    proxyToGuest(processGroup, request, response, proxyOptions, () => noResponseNotice(route));
  }

  return (route, request, response, proxyOptions) => {
    const processGroup = runner.pickReady(route.id);
    if (processGroup) return forward(processGroup, route, request, response, proxyOptions);
    if (request.socket.destroyed) return;
    const disconnected = new AbortController();
    (response.socket ? response : request.socket).once('close', () => disconnected.abort());
    runner
      .whenReady(route.id, 'web', disconnected.signal, (opened) =>
        forward(opened, route, request, response, proxyOptions),
      )
      .catch(
        (error: unknown) =>
          disconnected.signal.aborted || sendNotice(request, response, unavailableNotice(route, error)),
      )
      .finally(markAwaitingUpstream(request));
  };
}
