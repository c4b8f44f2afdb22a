import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { fileURLToPath } from 'node:url';
import type { Logger } from 'pino';
import type { CountedLimit, Meters } from '../../lib/meters.js';
import { spawn } from '../../lib/spawn.js';
import { pemOf } from '../../tls/contexts.js';
import type { FromWorker, ToWorker, WorkerSettings } from './messages.js';

const PROGRAM = fileURLToPath(new URL('./main.js', import.meta.url));
const START_MS = 60_000;
const ANSWER_MS = 10_000;

/** The server's side of one worker process. */
export interface Worker {
  /** Resolves when the worker is ready for connections, or has exited. */
  started: Promise<void>;
  ended: Promise<void>;
  isUp(): boolean;
  tell(message: ToWorker, socket?: Socket): void;
  /**
   * Sends a message, and resolves once the worker acknowledges it or exits. A worker that does not respond in time is
   * killed, so that it cannot keep serving stale responses.
   */
  ask(message: ToWorker): Promise<void>;
}

export interface WorkerOptions {
  contextFor(host: string): Promise<SecureContext>;
  meters: Meters;
  log: Logger;
}

export function startWorker(settings: WorkerSettings, { contextFor, meters, log }: WorkerOptions): Worker {
  // The worker gets none of the server's environment variables except PATH, since they can hold secrets.
  const child = spawn(process.execPath, [PROGRAM], {
    env: { PATH: process.env.PATH },
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  const ended = new Promise<void>((resolve) =>
    child.on('error', () => child.pid ?? resolve()).once('exit', () => resolve()),
  );
  const waiting: (() => void)[] = [];
  let [up, over, connections] = [false, false, 0];

  function tell(message: ToWorker, socket?: Socket): void {
    child.send(message, socket, (error) => error && socket?.destroy());
  }

  function ask(message: ToWorker, ms = ANSWER_MS): Promise<void> {
    // Wait in two halves. If the server itself was stalled, the acknowledgement may be waiting unread when the first
    // timer fires.
    let timer = setTimeout(() => {
      timer = setTimeout(() => child.kill('SIGKILL'), ms / 2);
    }, ms / 2);
    tell(message);
    return new Promise<void>((resolve) => (over ? resolve() : waiting.push(resolve))).finally(() =>
      clearTimeout(timer),
    );
  }

  function countConnections(now: number): void {
    meters.connections.http += now - connections;
    connections = now;
  }

  async function giveCertificate(id: number, host: string): Promise<void> {
    const context = await contextFor(host).catch((error: unknown) =>
      log.error({ err: error, host }, 'could not get a certificate'),
    );
    tell({ type: 'certificate', id, pem: context ? pemOf(context) : undefined });
  }

  child.on('message', (message: FromWorker) => {
    if (message.type === 'done') waiting.shift()?.();
    else if (message.type === 'certificate') void giveCertificate(message.id, message.host);
    else if (!over) {
      for (const [digit, count] of message.responses.entries()) (meters.responses[digit] as number) += count;
      for (const [limit, count] of Object.entries(message.refusals)) meters.refusals[limit as CountedLimit] += count;
      countConnections(message.connections);
    }
  });

  void ended.then(() => {
    over = true;
    countConnections(0);
    for (const resolve of waiting.splice(0)) resolve();
  });
  const started = ask({ type: 'start', settings }, START_MS).then(() => {
    up = true;
  });
  return { started, ended, tell, ask: (message) => ask(message), isUp: () => up && !over };
}
