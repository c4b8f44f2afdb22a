import { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { z } from 'zod';
import { createSemaphore } from '../../lib/async/concurrency.js';
import type { IncusApi } from './api-client.js';

/**
 * How many commands may be starting at once. A standby that takes over reconnects to every machine at the same time.
 * Without a limit, some commands would fail, because the cluster waits only seconds for their WebSockets to connect.
 */
const MAX_CONCURRENT_STARTS = 16;

const SECRETS = z.object({ fds: z.object({ 0: z.string(), 1: z.string(), 2: z.string() }) });

/**
 * Combines a command's stdin and stdout WebSockets into one stream. Data is sent as binary messages, and a text message
 * means end of data.
 */
function asStream(input: WebSocket, output: WebSocket): Duplex {
  const stream = new Duplex({
    allowHalfOpen: false,
    read: () => output.resume(),
    // Ignore write errors. They mean that the command has exited, and the reader learns that when the output ends.
    write: (chunk, _, done) => input.send(chunk, { binary: true }, () => done()),
    final: (done) => input.send('', () => done()),
    destroy(error, done) {
      for (const socket of [input, output]) socket.terminate();
      done(error);
    },
  });
  let ended = false;
  function end(): void {
    if (!ended) stream.push(null);
    ended = true;
  }
  output.once('close', end).on('message', (data, isBinary) => {
    if (!isBinary) end();
    else if (!ended && !stream.push(data)) output.pause();
  });
  // Read from the stdin socket although it carries no data to us, because a paused WebSocket does not answer the
  // cluster's pings.
  input.resume();
  return stream;
}

async function start(api: IncusApi, instance: string, command: string[]): Promise<Duplex> {
  const body = { command, cwd: '/', interactive: false, 'wait-for-websocket': true };
  const operation = await api.startOperation(`/instances/${instance}/exec`, body);
  const { fds } = SECRETS.parse(operation.metadata);
  const opening = [
    api.webSocket(operation, fds[0]),
    api.webSocket(operation, fds[1]),
    api.webSocket(operation, fds[2]),
  ] as const;
  try {
    const [input, output, errors] = await Promise.all(opening);
    // The command waits for all three sockets to connect. Stderr is not used, so close it to save a descriptor.
    errors.terminate();
    return asStream(input, output);
  } catch (error) {
    for (const each of opening) each.then((socket) => socket.terminate()).catch(() => {});
    throw error;
  }
}

/**
 * Runs a command as root in an instance. The stream is its stdin and stdout, and destroying the stream kills the
 * command.
 */
export type IncusExec = (instance: string, command: string[]) => Promise<Duplex>;

export function createIncusExec(api: IncusApi): IncusExec {
  const slots = createSemaphore(MAX_CONCURRENT_STARTS);
  return async (instance, command) => {
    const release = await slots.acquire();
    return start(api, instance, command).finally(release);
  };
}
