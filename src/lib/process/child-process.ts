import type { ChildProcess, ChildProcessWithoutNullStreams, SpawnOptions } from 'node:child_process';
import { access, constants as modes, readFile } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { BerthError, errorCode } from '../errors.js';
import { spawn, wasNotFound } from './spawn.js';

/** How much of the end of a tool's stderr to keep, which is enough to explain a failure. */
const STDERR_TAIL_LENGTH = 4000;

export const STANDARD_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';
export const SYSTEM_PATH = `${process.env.PATH ?? ''}:${STANDARD_PATH}`.replace(/^:/, '');

export async function findProgram(name: string): Promise<string | undefined> {
  for (const folder of SYSTEM_PATH.split(':')) {
    try {
      await access(join(folder, name), modes.X_OK);
      return join(folder, name);
    } catch {}
  }
  return undefined;
}

export async function childrenOf(pid: number): Promise<number[]> {
  return (await readFile(`/proc/${pid}/task/${pid}/children`, 'utf8')).split(' ').filter(Boolean).map(Number);
}

export class ToolError extends Error {
  constructor(
    tool: string,
    readonly status: number | null,
    readonly stderr: string,
  ) {
    super(`${tool} ended with status ${status}: ${stderr.trim()}`);
  }
}

/**
 * Resolves once the child has exited with status 0 and its output is closed. Otherwise rejects with the end of its
 * stderr.
 */
export function waitForSuccess(child: ChildProcess, name: string = child.spawnfile): Promise<void> {
  let stderr = '';
  child.stderr?.on('data', (chunk: Buffer) => {
    stderr = (stderr + chunk.toString()).slice(-STDERR_TAIL_LENGTH);
  });
  // A child that dies closes its stdin. Its exit status explains why, so ignore the broken pipe.
  child.stdin?.on('error', () => {});
  const done = new Promise<void>((resolve, reject) => {
    child.once('error', (error) => reject(errorCode(error) === 'ENOENT' ? missingTool(child.spawnfile) : error));
    child.once('close', (status) => {
      if (status === 0) resolve();
      else reject(wasNotFound(child, stderr) ? missingTool(child.spawnfile) : new ToolError(name, status, stderr));
    });
  });
  // Avoid an unhandled rejection. A caller may write to the child before awaiting this promise, and the child can fail
  // in the meantime.
  done.catch(() => {});
  return done;
}

/**
 * Runs a program without a shell and resolves to its stdout. It gets none of the server's environment variables unless
 * they are passed in.
 */
export async function runTool(
  tool: string,
  args: string[],
  { input, ...options }: SpawnOptions & { input?: string | Buffer } = {},
): Promise<string> {
  const child = spawn(tool, args, { env: { PATH: SYSTEM_PATH, LC_ALL: 'C' }, ...options });
  const done = waitForSuccess(child);
  const output: Buffer[] = [];
  child.stdout?.on('data', (chunk: Buffer) => output.push(chunk));
  child.stdin?.end(input);
  await done;
  return Buffer.concat(output).toString();
}

/** Runs a program, and resolves to whether it exited with status 0. */
export async function toolSucceeds(tool: string, args: string[], options: SpawnOptions = {}): Promise<boolean> {
  try {
    await runTool(tool, args, options);
    return true;
  } catch (error) {
    if (error instanceof ToolError) return false;
    throw error;
  }
}

/** Signals a process, or its group if the id is negative. A process that has already exited is not an error. */
export function signalProcess(pid: number, signal: NodeJS.Signals): void {
  try {
    process.kill(pid, signal);
  } catch (error) {
    if (errorCode(error) !== 'ESRCH') throw error;
  }
}

/** Lets a detached child keep running without this process, which is then free to exit. */
export function disown(child: ChildProcess): void {
  for (const stream of child.stdio) stream?.destroy();
  child.unref();
}

/** Returns a signal's number, such as 15 for `SIGTERM`, or 0 if the name is unknown. */
export function signalNumber(name: string): number {
  return Object.entries(constants.signals).find(([known]) => known === name)?.[1] ?? 0;
}

function missingTool(tool: string): BerthError {
  return new BerthError({
    code: 'missing_tool',
    message: `The server needs the program '${tool}', which is not installed.`,
    fix: 'Install it on the host, then try again.',
  });
}

/**
 * Writes all of `chunks` to a child's stdin, and resolves once it exits successfully. A child may exit before reading
 * everything, which is not an error.
 */
export async function writeToChild(
  child: ChildProcessWithoutNullStreams,
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  done: Promise<void> = waitForSuccess(child),
): Promise<void> {
  child.stdout.resume();
  try {
    for await (const chunk of chunks) await new Promise((resolve) => child.stdin.write(chunk, resolve));
  } catch (error) {
    child.kill('SIGKILL');
    await done.catch(() => {});
    throw error;
  }
  child.stdin.end();
  await done;
}

/**
 * Yields a child's stdout, and throws at the end unless the child exited successfully. If the reader stops early, the
 * child is killed.
 */
export function readChildOutput(
  child: ChildProcessWithoutNullStreams,
  done: Promise<void> = waitForSuccess(child),
): AsyncGenerator<Buffer> {
  return (async function* () {
    try {
      yield* child.stdout;
      await done;
    } finally {
      child.kill('SIGKILL');
    }
  })();
}
