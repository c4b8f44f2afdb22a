import { once } from 'node:events';
import { createWriteStream } from 'node:fs';
import { open } from 'node:fs/promises';
import { createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';
import { pipeline } from 'node:stream/promises';

export type Qmp = <T = unknown>(execute: string, args?: object) => Promise<T>;

/** QEMU's control protocol: one JSON object a line, with answers in the order of the questions. */
export function openQmp(socket: Duplex): Qmp {
  const waiting: { resolve(value: never): void; reject(error: Error): void }[] = [];
  const stopped = new Error('QEMU has stopped');

  createInterface({ input: socket })
    .on('error', () => socket.destroy())
    .on('line', (line) => {
      try {
        const message = JSON.parse(line) as { return?: never; error?: { desc: string } };
        if (message.error) waiting.shift()?.reject(new Error(`QEMU: ${message.error.desc}`));
        else if ('return' in message) waiting.shift()?.resolve(message.return as never);
      } catch {
        socket.destroy();
      }
    });
  socket.on('close', () => {
    for (const { reject } of waiting.splice(0)) reject(stopped);
  });

  const send: Qmp = (execute, args = {}) =>
    new Promise((resolve, reject) => {
      if (socket.destroyed) return reject(stopped);
      waiting.push({ resolve, reject });
      socket.write(`${JSON.stringify({ execute, arguments: args })}\n`);
    });

  let greeted: Promise<unknown> | undefined;
  return async (execute, args) => {
    greeted ??= send('qmp_capabilities');
    await greeted;
    return send(execute, args);
  };
}

/** Writes a machine's whole state to the file `state` in a folder that QEMU knows as `seenAs`. It leaves the machine paused. */
export async function saveState(
  qmp: Qmp,
  { folder, seenAs }: { folder: string; seenAs: string },
  signal: AbortSignal,
): Promise<void> {
  // QEMU 7 cannot write one to a file, only send it. The descriptor keeps the socket's path short.
  const opened = await open(folder);
  const receiver = createServer().listen({ path: `/proc/self/fd/${opened.fd}/socket`, writableAll: true });
  try {
    await once(receiver, 'listening');
    await qmp('migrate-set-parameters', { 'max-bandwidth': 1e11 });
    const [[stream]] = await Promise.all([
      once(receiver, 'connection', { signal }),
      qmp('migrate', { uri: `unix:${seenAs}/socket` }),
    ]);
    await pipeline(stream as Socket, createWriteStream(join(folder, 'state'), { flush: true }), { signal });
    const { status } = await qmp<{ status: string }>('query-migrate');
    if (status !== 'completed') throw new Error(`QEMU's snapshot ended as ${status}`);
  } finally {
    receiver.close();
    await opened.close();
  }
}
