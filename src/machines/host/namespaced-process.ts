import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { stat } from 'node:fs/promises';
import type { Duplex } from 'node:stream';
import { packagePath } from '../../lib/fs/files.js';
import { childrenOf, STANDARD_PATH, waitForSuccess } from '../../lib/process/child-process.js';
import { lowerPriority } from '../../lib/process/process-priority.js';
import { spawn } from '../../lib/process/spawn.js';
import { isRoot } from '../../lib/process/system-user.js';
import { findIdRange, mapIds } from './id-range.js';

/**
 * The file descriptor number that the command sees for the first entry of `NamespacedProcessOptions.descriptors`. 0 to
 * 2 are stdio, 3 is the startup handshake and 4 is the lock.
 */
export const FIRST_DESCRIPTOR = 5;

export interface NamespacedProcessOptions {
  /** Host paths to mount, keyed by name. Each appears at /mnt/NAME, and the command starts in /mnt. */
  mounts?: Record<string, string>;
  command: string[];
  env?: Record<string, string>;
  /** If true, the command stays in the host's network namespace. Never use this for a tenant's code or data. */
  hostNetwork?: boolean;
  /** If true, the command keeps the supplementary group that may open /dev/kvm. */
  kvm?: boolean;
  /** The descriptor of a file lock. The lock is held until the process exits, even if the server exits first. */
  lock?: number;
  descriptors?: (number | 'pipe')[];
  /** If true, the process is responsible for exiting on its own. Otherwise it is killed when the server exits. */
  outlivesServer?: boolean;
  /** Runs after the namespaces are created and before the command starts. */
  prepare?(pid: number): Promise<void>;
}

/** A command running in its own user, mount, PID and network namespaces. Killing `child` kills everything inside. */
export interface NamespacedProcess {
  child: ChildProcessWithoutNullStreams;
  pid: number;
  /** Settles once every process inside has exited. Rejects with the tail of stderr if the exit status is not 0. */
  done: Promise<void>;
}

/** Starts a command in new namespaces, with its user and group ids mapped to the subordinate range. */
export async function startNamespacedProcess(options: NamespacedProcessOptions): Promise<NamespacedProcess> {
  const { mounts = {}, command, env, hostNetwork, kvm, lock, descriptors = [] } = options;
  const range = await findIdRange();
  const setprivArgs = [
    ...(options.outlivesServer ? [] : ['--pdeathsig=KILL']),
    ...(kvm && isRoot() ? [`--groups=${(await stat('/dev/kvm')).gid}`] : []),
  ];
  const namespaces = ['--user', '--keep-caps', '--mount', '--pid', '--mount-proc', '--kill-child', '--ipc', '--uts'];
  const innerCommand = [
    'bash',
    '--norc',
    packagePath('templates/host/enter-namespaces'),
    ...Object.entries(mounts).flat(),
    '--',
    ...command,
  ];
  const child = spawn(
    'setpriv',
    [...setprivArgs, 'unshare', ...namespaces, ...(hostNetwork ? [] : ['--net']), ...innerCommand],
    {
      cwd: '/',
      detached: true,
      env: { PATH: STANDARD_PATH, LC_ALL: 'C', ...env },
      stdio: ['pipe', 'pipe', 'pipe', 'pipe', lock ?? 'ignore', ...descriptors],
    },
  ) as ChildProcessWithoutNullStreams;
  const done = waitForSuccess(child, 'its process');
  const handshake = (child.stdio[3] as Duplex).on('error', () => {});

  try {
    await Promise.race([once(handshake, 'data'), done]);
    const pid = child.pid ?? 0;
    await mapIds(pid, range);
    lowerPriority(pid, true);
    for (const inner of await childrenOf(pid)) lowerPriority(inner);
    await options.prepare?.(pid);
    handshake.end(kvm ? '--keep-groups\n' : '--clear-groups\n');
    return { child, pid, done };
  } catch (error) {
    child.kill('SIGKILL');
    handshake.destroy();
    throw error;
  }
}

/** Runs a command to completion in new namespaces, and resolves to its stdout. Aborting the signal kills it. */
export async function runInNamespaces(options: NamespacedProcessOptions & { signal?: AbortSignal }): Promise<string> {
  const { child, done } = await startNamespacedProcess(options);
  const kill = (): void => void child.kill('SIGKILL');
  let output = '';
  child.stdin.end();
  child.stdout.on('data', (chunk: Buffer) => {
    output = (output + chunk).slice(-100_000);
  });
  if (options.signal?.aborted) kill();
  options.signal?.addEventListener('abort', kill);
  try {
    await done;
    return output;
  } catch (error) {
    options.signal?.throwIfAborted();
    throw error;
  } finally {
    options.signal?.removeEventListener('abort', kill);
  }
}

/**
 * Returns the command prefix that runs a command in the network namespace of process `pid`. `as` matters only when the
 * server is not root. Use 'root', the namespace's root, to configure the network. Use 'server' if the command must read
 * the server's files.
 */
export function enterNetworkCommand(pid: number, as: 'server' | 'root' = 'server'): string[] {
  const user = as === 'server' ? ['--user', '--preserve-credentials'] : ['--user'];
  return ['nsenter', `--target=${pid}`, '--net', ...(isRoot() ? [] : user)];
}
