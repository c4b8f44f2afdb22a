import type { ChildProcess } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { z } from 'zod';
import { errorMessage } from '../../lib/errors.js';
import { packagePath } from '../../lib/fs/files.js';
import { disown, signalProcess } from '../../lib/process/child-process.js';
import { createDialer, type Dialer } from '../host/dialer.js';
import { createPipes, isMachineRunning, pipesFolder, readPipe, writePipe } from '../host/named-pipes.js';
import { FIRST_DESCRIPTOR } from '../host/namespaced-process.js';
import type { DriverInstance } from './driver.js';
import { openRuntimeStateFile, type RuntimeState } from './runtime-state.js';

/**
 * The command prefix that connects a machine's console, and powers the machine off if the server dies before detaching
 * it.
 */
export const WATCHDOG_COMMAND = [
  'bash',
  '--norc',
  '-c',
  readFileSync(packagePath('templates/host/watchdog'), 'utf8'),
  'keeper',
];

const WATCHDOG_PIPES = ['in', 'out', 'life'];
/** The first descriptor after the watchdog's pipes, which a driver is free to use. */
export const DRIVER_DESCRIPTOR = FIRST_DESCRIPTOR + WATCHDOG_PIPES.length;

/** A machine's processes on the host. Killing `main` stops the machine, and `network` is in its network namespace. */
const PIDS_SCHEMA = z.object({ main: z.int().min(2), network: z.int().min(2) });

type Pids = z.infer<typeof PIDS_SCHEMA>;

/** The state file is stored beside the pipes, and is removed with them. */
const stateFileOf = (folder: string) => openRuntimeStateFile(pipesFolder(folder), z.object({ pids: PIDS_SCHEMA }));

/** The server's handle on a machine's host processes. One server can give it up, and another can reopen it. */
export interface ProcessHandle
  extends Pick<DriverInstance, 'console' | 'kill' | 'detach' | 'markStopping' | 'handOver' | 'ended'> {
  pids: Pids;
  dialer: Dialer;
}

interface StartedProcess {
  /** The main process. Killing it stops the machine. */
  child: ChildProcess;
  done: Promise<void>;
  /** A process in the machine's network namespace. */
  network: number;
}

function openHandle(folder: string, pids: Pids, started?: StartedProcess): ProcessHandle {
  const [life, output, input] = [readPipe(folder, 'life'), readPipe(folder, 'out'), writePipe(folder, 'in')];
  const closes = [life.resume(), output].map((pipe) => new Promise((resolve) => pipe.once('close', resolve)));
  const dialer = createDialer(pids.network);
  const failure = started?.done.then(() => undefined, errorMessage);
  let handedOver = false;
  life.once('close', () => {
    dialer.close();
    input.destroy();
    output.resume();
  });
  return {
    pids,
    dialer,
    console: { input, output },
    // Once the machine has exited, its pid may belong to another process.
    kill: () =>
      !handedOver && !life.destroyed && isMachineRunning(folder) ? signalProcess(pids.main, 'SIGKILL') : undefined,
    async detach(state) {
      await stateFileOf(folder).write({ ...state, pids });
      started?.child.stdin?.write('keep\n');
    },
    markStopping: stateFileOf(folder).markStopping,
    handOver() {
      handedOver = true;
      if (started) disown(started.child);
      for (const pipe of [life, output]) pipe.destroy();
    },
    ended: Promise.all(closes).then(() => (handedOver ? undefined : failure)),
  };
}

/**
 * Starts a machine's processes and returns a handle on them. `start` must run `WATCHDOG_COMMAND` with `descriptors`
 * from FIRST_DESCRIPTOR on.
 *
 * A helper process that reads `lifeline` gets end-of-file when the machine has exited or has failed to start.
 */
export async function startWithHandle(
  folder: string,
  start: (descriptors: number[], lifeline: number) => Promise<StartedProcess>,
): Promise<ProcessHandle> {
  await createPipes(folder);
  // The pipes are opened read-write, so the machine holds both ends and is unaffected when a server connects or exits.
  const descriptors = WATCHDOG_PIPES.map((name) => openSync(join(pipesFolder(folder), name), 'r+'));
  const lifeline = openSync(join(pipesFolder(folder), 'life'), 'r');
  try {
    const started = await start(descriptors, lifeline);
    return openHandle(folder, { main: started.child.pid ?? Number.NaN, network: started.network }, started);
  } finally {
    for (const descriptor of [...descriptors, lifeline]) closeSync(descriptor);
  }
}

/** Reopens the handle of a detached machine. Resolves to undefined if it is not running or was never detached. */
export async function reopenHandle(folder: string): Promise<(ProcessHandle & { state: RuntimeState }) | undefined> {
  const state = isMachineRunning(folder) ? await stateFileOf(folder).read() : undefined;
  if (!state) return undefined;
  // A pipe that has no writer when it is opened never reports end-of-file, so check again that the machine is alive.
  const handle = openHandle(folder, state.pids);
  if (isMachineRunning(folder)) return { ...handle, state };
  handle.handOver();
  return undefined;
}
