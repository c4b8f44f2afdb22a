import type { ChildProcess } from 'node:child_process';
import type { Socket } from 'node:net';
import { fileURLToPath } from 'node:url';
import { SYSTEM_PATH } from '../../lib/process/child-process.js';
import { spawn } from '../../lib/process/spawn.js';
import type { DialReply, DialRequest } from './dialer-child.js';
import { enterNetworkCommand } from './namespaced-process.js';

const CHILD = fileURLToPath(new URL('./dialer-child.js', import.meta.url));
const IDLE_MS = 10_000;

/**
 * Connects to ports inside a machine's network namespace. A helper process opens each connection there and passes the
 * socket back, so no port is open on the host and nothing relays the bytes. The helper exits when idle.
 */
export interface Dialer {
  /** Starts the helper early, so that the next `dial` is fast. */
  warm(): void;
  dial(hosts: string[], port: number): Promise<Socket>;
  close(): void;
}

export function createDialer(pid: number): Dialer {
  const pending = new Map<number, (reply: DialReply, socket?: Socket) => void>();
  let helper: ChildProcess | undefined;
  let idleTimer: NodeJS.Timeout | undefined;
  let lastId = 0;
  let closed = false;

  function stop(): void {
    clearTimeout(idleTimer);
    helper?.kill('SIGKILL');
    helper = undefined;
    for (const [id, settle] of pending) settle({ id, error: 'the machine has stopped' });
  }

  function ensureHelper(): ChildProcess {
    // Never start a helper after `close`. The machine has exited, so `pid` may now belong to an unrelated process.
    if (closed) throw new Error('the machine has stopped');
    clearTimeout(idleTimer);
    idleTimer = setTimeout(() => (pending.size > 0 ? idleTimer?.refresh() : stop()), IDLE_MS);
    if (helper) return helper;
    const [tool = '', ...enter] = enterNetworkCommand(pid);
    const child = spawn(tool, [...enter, process.execPath, '--jitless', CHILD], {
      detached: true,
      env: { PATH: SYSTEM_PATH },
      stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
    });
    const onHelperExit = (): void => {
      if (helper === child) stop();
    };
    child.on('error', onHelperExit).on('exit', onHelperExit);
    child.on('message', (reply: DialReply, socket) => pending.get(reply.id)?.(reply, socket as Socket | undefined));
    helper = child;
    return child;
  }

  return {
    warm: () => void ensureHelper(),
    dial: (hosts, port) =>
      new Promise((resolve, reject) => {
        const request: DialRequest = { id: ++lastId, hosts, port };
        ensureHelper().send(request);
        pending.set(request.id, ({ error }, socket) => {
          pending.delete(request.id);
          if (socket) resolve(socket.setNoDelay().on('error', () => {}));
          else reject(new Error(`cannot connect to port ${port}: ${error}`));
        });
      }),
    close() {
      closed = true;
      stop();
    },
  };
}
