import type { IncomingMessage } from 'node:http';
import type { Limits } from '../lib/limits.js';
import { streamOf } from './exchanges.js';

/** A socket, or for HTTP/2 a session. */
interface Connection {
  setTimeout(ms: number): unknown;
  destroy(): unknown;
}

const waiting = new WeakMap<object, { answers: number; extended: boolean }>();

/** Marks a request's connection as waiting on a machine, which may be quiet for long. Call the result when it no longer is. */
export function awaitingMachine(request: IncomingMessage): () => void {
  const connection = streamOf(request)?.session ?? request.socket;
  const state = waiting.get(connection) ?? { answers: 0, extended: false };
  waiting.set(connection, state);
  state.answers++;
  return () => void state.answers--;
}

/** Closes a connection that has been silent for the idle limit, unless it is waiting on a machine and has time left. */
export function onIdle(connection: Connection, { httpIdle, proxyIdle }: Limits): void {
  const state = waiting.get(connection);
  if (!state?.answers || state.extended || proxyIdle <= httpIdle) return void connection.destroy();
  state.extended = true;
  connection.setTimeout(proxyIdle * 1000);
}
