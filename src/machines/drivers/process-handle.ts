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
 * A command prefix that runs a machine's command under a watchdog script. The script connects the console to the named
 * pipes, and powers the machine off if the server dies before detaching the machine.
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

/**
 * The pids of two of a machine's host processes. Killing `main` stops the machine. `network` is a process in the
 * machine's network namespace.
 */
const PIDS_SCHEMA = z.object({ main: z.int().min(2), network: z.int().min(2) });

type Pids = z.infer<typeof PIDS_SCHEMA>;

/**
 * Opens a machine's state file. It is in the folder of named pipes, so it is removed when the next start replaces them.
 */
const stateFileOf = (folder: string) => openRuntimeStateFile(pipesFolder(folder), z.object({ pids: PIDS_SCHEMA }));

/**
 * Controls a machine's host processes. A server process can let go of them with `handOver`, and the next one can get a
 * new handle with `reopenHandle`.
 */
export interface ProcessHandle
  extends Pick<DriverInstance, 'console' | 'kill' | 'detach' | 'markStopping' | 'handOver' | 'ended'> {
  pids: Pids;
  dialer: Dialer;
}

interface StartedProcess {
  /** The main process. Killing it stops the machine. */
  child: ChildProcess;
  done: Promise<void>;
  /** The pid of a process in the machine's network namespace. */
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
    // Send the signal only while the machine is running, because afterwards its pid may belong to another process.
    kill: () =>
      !handedOver && !life.destroyed && isMachineRunning(folder) ? signalProcess(pids.main, 'SIGKILL') : undefined,
    async detach(state) {
      await stateFileOf(folder).write({ ...state, pids });
      // Tell the watchdog to keep the machine running when this server process exits.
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
 * Creates a machine's named pipes, calls `start` to launch its processes, and returns a handle on them.
 *
 * `descriptors` are the open ends of those pipes. `start` must run `WATCHDOG_COMMAND` with them as the file descriptors
 * FIRST_DESCRIPTOR, FIRST_DESCRIPTOR + 1, and so on.
 *
 * `lifeline` is a pipe for helper processes to read. It reports end-of-file when the machine has exited or has failed
 * to start.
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
  // Check again after opening the pipes. If the machine exited just before, they would never report end-of-file, and
  // the handle would never end.
  const handle = openHandle(folder, state.pids);
  if (isMachineRunning(folder)) return { ...handle, state };
  handle.handOver();
  return undefined;
}
