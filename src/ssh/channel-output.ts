import type { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection, ServerChannel } from 'ssh2';
import { forgetWaitingWrite, isExchangingKeys } from './ssh2-internals.js';

const CONGESTION_POLL_MS = 2;
const STALLED_POLL_MS = 100;
const SOCKET_BACKLOG_BYTES = 4e6;

export type Stream = 'stdout' | 'stderr';

/** Both output streams of a channel, in the order written. Once `closed` aborts, writes are dropped. */
export interface ChannelOutput {
  /** Resolves when the data is on its way and the client has room for more. It never rejects. */
  write(stream: Stream, data: Buffer | string): Promise<void>;
  drained(): Promise<void>;
}

interface Options {
  channel: ServerChannel;
  connection: Connection;
  socket: Duplex;
  closed: AbortSignal;
}

export function channelOutput({ channel, connection, socket, closed }: Options): ChannelOutput {
  let tail = Promise.resolve();
  let giveUp = (): void => {};
  // ssh2 never calls back a write to a channel that has closed.
  closed.addEventListener('abort', () => giveUp(), { once: true });

  async function send(stream: Stream, data: Buffer | string): Promise<void> {
    // A client can promise an enormous window and then not read, so the window alone does not bound our memory.
    for (
      let waits = 0;
      !closed.aborted && (socket.writableLength > SOCKET_BACKLOG_BYTES || isExchangingKeys(connection));
      waits++
    ) {
      await sleep(waits < 100 ? CONGESTION_POLL_MS : STALLED_POLL_MS);
    }
    if (closed.aborted || data.length === 0) return;
    await new Promise<void>((resolve) => {
      giveUp = resolve;
      (stream === 'stdout' ? channel : channel.stderr).write(data, () => resolve());
    });
    forgetWaitingWrite(channel);
  }

  return {
    write(stream, data) {
      tail = tail.then(() => send(stream, data)).catch(() => void socket.destroy());
      return tail;
    },
    drained: () => tail,
  };
}
