import type { TLSSocket } from 'node:tls';
import { Client, Pool } from 'undici';
import { socketIn } from '../../lib/data-folder.js';
import { peerOf } from '../../lib/networks.js';
import { endToEndHeaders, responseHeaders } from '../forwarded.js';
import { NOT_A_PATH } from '../guest-proxy.js';
import type { Handler } from '../handler.js';
import { type Notice, sendNotice } from '../notice.js';
import { relay } from '../relay.js';
import { RELAYING } from '../upstreams.js';
import { ARRIVAL, BACK_DOOR, type WorkerSettings } from './messages.js';

const ORIGIN = 'http://server';
const NO_ANSWER: Notice = { status: 502, title: 'The server gave no answer', text: 'Try again in a moment.' };

/** Carries a request to the server's own process, and the answer back, with the headers that each came with. */
export async function openPassOn({ number, data, limits }: WorkerSettings): Promise<Handler> {
  const options = { ...RELAYING, socketPath: (await socketIn(data, BACK_DOOR)).path };
  const upstream = { pooled: new Pool(ORIGIN, options), fresh: () => new Client(ORIGIN, options) };

  return (request, response) => {
    if (!request.url?.startsWith('/')) return sendNotice(request, response, NOT_A_PATH);
    const arrival = `${number} ${(request.socket as TLSSocket).encrypted ? 'https' : 'http'} ${peerOf(request.socket)}`;
    relay({
      request,
      response,
      upstream,
      headers: endToEndHeaders(request, [ARRIVAL, arrival], (name, value) => (name === ARRIVAL ? undefined : value)),
      readHeaders: (raw) => responseHeaders(raw, (_, value) => value),
      idleMs: limits.proxyIdle * 1000,
      noAnswer: () => NO_ANSWER,
    });
  };
}
