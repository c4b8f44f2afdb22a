import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection, ServerChannel } from 'ssh2';
import { clearStalledWrite, isExchangingKeys } from './ssh2-internals.js';

const CONGESTION_POLL_MS = 2;
const STALLED_POLL_MS = 100;
const SOCKET_BACKLOG_BYTES = 4e6;

export type OutputStreamName = 'stdout' | 'stderr';

/** Writes to a channel's stdout and stderr in order, with backpressure. Once `closed` aborts, writes are dropped. */
export interface ChannelOutput {
  /** Resolves when the data has been sent and the client has room for more. This never rejects. */
  write(stream: OutputStreamName, data: Buffer | string): Promise<void>;
  drained(): Promise<void>;
}

interface Options {
  channel: ServerChannel;
  connection: Connection;
  socket: Duplex;
  closed: AbortSignal;
}

export function createChannelOutput({ channel, connection, socket, closed }: Options): ChannelOutput {
  let lastWrite = Promise.resolve();
  let abandonWrite = (): void => {};
  // ssh2 never calls back a write to a channel that has closed, so resolve the pending write here or it would hang
  // forever.
  closed.addEventListener('abort', () => abandonWrite(), { once: true });

  async function send(stream: OutputStreamName, data: Buffer | string): Promise<void> {
    // Wait while the socket has a backlog or a key exchange is queueing writes. SSH flow control alone does not bound
    // the server's memory, because a client can advertise a huge window and then not read.
    for (
      let waits = 0;
      !closed.aborted && (socket.writableLength > SOCKET_BACKLOG_BYTES || isExchangingKeys(connection));
      waits++
    ) {
      await sleep(waits < 100 ? CONGESTION_POLL_MS : STALLED_POLL_MS);
    }
    if (closed.aborted || data.length === 0) return;
    await new Promise<void>((resolve) => {
      abandonWrite = resolve;
      (stream === 'stdout' ? channel : channel.stderr).write(data, () => resolve());
    });
    clearStalledWrite(channel);
  }

  return {
    write(stream, data) {
      lastWrite = lastWrite.then(() => send(stream, data)).catch(() => void socket.destroy());
      return lastWrite;
    },
    drained: () => lastWrite,
  };
}
