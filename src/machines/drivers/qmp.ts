import { eachLine } from '../../lib/async/streams.js';
import { randomName } from '../../lib/fs/files.js';
import { readPipe, writePipe } from '../host/named-pipes.js';

const MAX_MESSAGE_LENGTH = 100_000;

/** Runs one QMP command, and resolves to its result. */
export type Qmp = <T = unknown>(execute: string, args?: object) => Promise<T>;

interface QmpMessage {
  id?: string;
  return?: never;
  error?: { desc: string };
}

function parse(line: string): QmpMessage {
  try {
    return JSON.parse(line) ?? {};
  } catch {
    return {};
  }
}

/**
 * Opens a client for QMP, QEMU's control protocol, which has one JSON object per line. Each command gets a random id,
 * so a reply that a previous server process left unread is not mistaken for its answer.
 */
export function openQmp(folder: string, ended: Promise<unknown>): Qmp {
  const [input, output] = [writePipe(folder, 'qmp.in'), readPipe(folder, 'qmp.out')];
  const pending = new Map<string, (reply: QmpMessage) => void>();
  const stopped = { error: { desc: 'it has stopped' } };

  eachLine(output, MAX_MESSAGE_LENGTH, (line) => {
    const message = parse(line);
    pending.get(message.id ?? '')?.(message);
  });
  void ended.then(() => {
    for (const pipe of [input, output]) pipe.destroy();
    for (const settle of pending.values()) settle(stopped);
  });

  const send: Qmp = (execute, args = {}) =>
    new Promise((resolve, reject) => {
      const id = randomName();
      function settle(reply: QmpMessage): void {
        pending.delete(id);
        if (reply.error) reject(new Error(`QEMU: ${reply.error.desc}`));
        else resolve(reply.return as never);
      }
      if (input.destroyed) return settle(stopped);
      pending.set(id, settle);
      input.write(`${JSON.stringify({ execute, id, arguments: args })}\n`);
    });

  let negotiated: Promise<unknown> | undefined;
  return async (execute, args) => {
    // QMP requires this command before any other. Its error is ignored, because QEMU refuses it if a previous server
    // process has already sent it.
    negotiated ??= send('qmp_capabilities').catch(() => {});
    await negotiated;
    return send(execute, args);
  };
}
