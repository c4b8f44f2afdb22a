import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** The only environment that child processes inherit, so that tap's loaders and the developer's settings stay out. */
export const BASE_ENV = { PATH: `${process.env.PATH}:/usr/sbin:/sbin`, LANG: 'C.UTF-8' };

/** tap's own runner adds its loader to every child's NODE_OPTIONS, even when the child is given another environment. */
const WITHOUT_LOADER = process.env.NODE_OPTIONS ? ['env', '-u', 'NODE_OPTIONS'] : [];

/**
 * Starts a program. `done` resolves to its status and output, and `stdout()` and `stderr()` return the output so far.
 */
export function start(program, args, { input, env, ...options } = {}) {
  const [file, ...fullArgs] = [...WITHOUT_LOADER, program, ...args];
  const child = spawn(file, fullArgs, { env: { ...BASE_ENV, ...env }, ...options });
  const output = { stdout: [], stderr: [] };
  for (const name of ['stdout', 'stderr']) child[name]?.on('data', (chunk) => output[name].push(chunk));
  const text = (name) => Buffer.concat(output[name]).toString();
  child.stdin?.on('error', () => {});
  if (input?.pipe) input.pipe(child.stdin);
  else if (input !== null) child.stdin?.end(input);
  const done = new Promise((resolve, reject) => {
    const missingProgramError = () => new Error(`This needs '${program}'.`);
    child.on('error', (error) => reject(error.code === 'ENOENT' ? missingProgramError() : error));
    child.on('close', (status) => {
      if (status === 127 && text('stderr').startsWith('env: ')) reject(missingProgramError());
      resolve({ status, stdout: text('stdout'), stderr: text('stderr'), bytes: Buffer.concat(output.stdout) });
    });
  });
  return { child, done, stdout: () => text('stdout'), stderr: () => text('stderr') };
}

export const run = (program, args, options) => start(program, args, options).done;

/** Resolves to stdout, and rejects unless the status is 0. */
export async function must(running) {
  const { status, stdout, stderr } = await running;
  if (status !== 0) throw new Error(`status ${status}\n${stdout}\n${stderr}`);
  return stdout;
}

/**
 * Polls until `probe` returns a truthy value, and resolves to that value. The timeout is generous, because only a
 * failing test reaches it. Slow probes and long waits poll less often, to leave the CPU to the work being waited for.
 */
export async function until(probe, what = String(probe), seconds = 120) {
  for (const startedAt = Date.now(); Date.now() < startedAt + seconds * 1000; ) {
    const probedAt = Date.now();
    const value = await probe();
    if (value) return value;
    const backOffFactor = 3 + (probedAt - startedAt) / 500;
    await sleep(Math.min(25 + backOffFactor * (Date.now() - probedAt), 250 + (probedAt - startedAt) / 10, 1000));
  }
  throw new Error(`Gave up waiting for: ${typeof what === 'function' ? what() : what}`);
}

const scratchFolders = [];
process.on('exit', () => {
  for (const folder of scratchFolders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

/** Creates a temporary folder that is removed when the process exits. */
export function scratch() {
  scratchFolders.push(mkdtempSync(join(tmpdir(), 'berth-test-')));
  return scratchFolders.at(-1);
}

/**
 * Writes files into a folder, and returns the folder. `files` maps each path to its content, to `{ link }` for a
 * symlink, or to null to delete it.
 */
export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(folder, name);
    rmSync(path, { recursive: true, force: true });
    if (content === null) continue;
    mkdirSync(dirname(path), { recursive: true });
    if (typeof content.link === 'string') symlinkSync(content.link, path);
    else writeFileSync(path, content);
  }
  return folder;
}

export const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le');
