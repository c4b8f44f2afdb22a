import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { fileURLToPath } from 'node:url';
import type { Logger } from 'pino';
import type { CountedLimit, Meters } from '../../core/quotas/meters.js';
import { spawn } from '../../lib/process/spawn.js';
import { pemOf } from '../../services/tls/secure-context.js';
import type { FromWorker, ToWorker, WorkerSettings } from './messages.js';

const PROGRAM = fileURLToPath(new URL('./main.js', import.meta.url));
const START_TIMEOUT_MS = 60_000;
const ACK_TIMEOUT_MS = 10_000;

/** The server's side of one worker process. */
export interface EdgeWorker {
  /** Resolves when the worker is ready for connections, or has exited. */
  started: Promise<void>;
  ended: Promise<void>;
  isUp(): boolean;
  send(message: ToWorker, socket?: Socket): void;
  /**
   * Sends a message, and resolves once the worker acknowledges it or exits. A worker that does not respond in time is
   * killed, so that it cannot keep serving stale responses.
   */
  sendAndWait(message: ToWorker): Promise<void>;
}

export interface EdgeWorkerOptions {
  contextFor(host: string): Promise<SecureContext>;
  meters: Meters;
  log: Logger;
}

export function startEdgeWorker(settings: WorkerSettings, { contextFor, meters, log }: EdgeWorkerOptions): EdgeWorker {
  // The worker gets none of the server's environment variables except PATH, since they can hold secrets.
  const child = spawn(process.execPath, [PROGRAM], {
    env: { PATH: process.env.PATH },
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  const ended = new Promise<void>((resolve) =>
    child.on('error', () => child.pid ?? resolve()).once('exit', () => resolve()),
  );
  const pendingAcks: (() => void)[] = [];
  let [up, hasExited, connections] = [false, false, 0];

  function send(message: ToWorker, socket?: Socket): void {
    child.send(message, socket, (error) => error && socket?.destroy());
  }

  function sendAndAwaitAck(message: ToWorker, ms = ACK_TIMEOUT_MS): Promise<void> {
    // Split the timeout into two timers. If the server's own event loop was stalled, a single timer could fire while
    // the acknowledgement is waiting unread, and kill a healthy worker.
    let timer = setTimeout(() => {
      timer = setTimeout(() => child.kill('SIGKILL'), ms / 2);
    }, ms / 2);
    send(message);
    return new Promise<void>((resolve) => (hasExited ? resolve() : pendingAcks.push(resolve))).finally(() =>
      clearTimeout(timer),
    );
  }

  function countConnections(current: number): void {
    meters.connections.http += current - connections;
    connections = current;
  }

  async function sendCertificate(id: number, host: string): Promise<void> {
    const context = await contextFor(host).catch((error: unknown) =>
      log.error({ err: error, host }, 'could not get a certificate'),
    );
    send({ type: 'certificate', id, pem: context ? pemOf(context) : undefined });
  }

  child.on('message', (message: FromWorker) => {
    if (message.type === 'done') pendingAcks.shift()?.();
    else if (message.type === 'certificate') void sendCertificate(message.id, message.host);
    else if (!hasExited) {
      for (const [digit, count] of message.responses.entries()) (meters.responses[digit] as number) += count;
      for (const [limit, count] of Object.entries(message.refusals)) meters.refusals[limit as CountedLimit] += count;
      countConnections(message.connections);
    }
  });

  void ended.then(() => {
    hasExited = true;
    countConnections(0);
    for (const resolve of pendingAcks.splice(0)) resolve();
  });
  const started = sendAndAwaitAck({ type: 'start', settings }, START_TIMEOUT_MS).then(() => {
    up = true;
  });
  return { started, ended, send, sendAndWait: (message) => sendAndAwaitAck(message), isUp: () => up && !hasExited };
}
