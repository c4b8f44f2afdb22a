/** The server talks to a machine through named pipes in its folder, because a restarted server can reopen them. */
import { closeSync, constants, openSync, readSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { Socket } from 'node:net';
import { join } from 'node:path';
import { errorCode } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';

/**
 * Creates a machine's pipes. `in` and `out` are the console. `life` carries no data: the machine holds it open for
 * writing, so a reader gets end-of-file when the machine exits. QEMU opens the two QMP pipes itself, as the machine's
 * user, so they are world-writable. That is safe because the machine's folder is private.
 */
const CREATE_PIPES_SCRIPT =
  'rm -rf pipes; mkdir -m 755 pipes; cd pipes; mkfifo -m 600 in out life; mkfifo -m 666 qmp.in qmp.out';

export const pipesFolder = (folder: string): string => join(folder, 'pipes');

/** Replaces a machine's pipes with new ones, so that no leftover process from its last run still has them open. */
export async function createPipes(folder: string): Promise<void> {
  await runTool('sh', ['-ec', CREATE_PIPES_SCRIPT], { cwd: folder });
}

function openPipe(folder: string, name: string, access: number): number {
  return openSync(join(pipesFolder(folder), name), access | constants.O_NONBLOCK);
}

/** Opens a pipe for reading. The stream ends when the last writer closes it. */
export function readPipe(folder: string, name: string): Socket {
  return new Socket({ fd: openPipe(folder, name, constants.O_RDONLY), writable: false }).on('error', () => {});
}

export function writePipe(folder: string, name: string): Socket {
  return new Socket({ fd: openPipe(folder, name, constants.O_RDWR), readable: false }).on('error', () => {});
}

/** Whether a machine is running from this folder, whichever server started it. */
export function isMachineRunning(folder: string): boolean {
  let life: number | undefined;
  try {
    life = openPipe(folder, 'life', constants.O_RDONLY);
    // Reading the empty pipe fails with EAGAIN while the machine holds it open, and returns 0 bytes once it has exited.
    return readSync(life, Buffer.alloc(1)) > 0;
  } catch (error) {
    if (errorCode(error) === 'ENOENT') return false;
    if (errorCode(error) === 'EAGAIN') return true;
    throw error;
  } finally {
    if (life !== undefined) closeSync(life);
  }
}

/** Returns the folders of all the machines that are running on this host. */
export async function runningMachineFolders(data: string): Promise<string[]> {
  const root = join(data, 'machines');
  return ((await ifPresent(readdir(root))) ?? []).map((id) => join(root, id)).filter(isMachineRunning);
}
