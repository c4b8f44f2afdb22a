import { createInterface } from 'node:readline';
import type { Duplex } from 'node:stream';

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
