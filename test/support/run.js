import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Children get this and no more, so that neither tap's loaders nor the developer's settings reach them. */
export const BASE_ENV = { PATH: `${process.env.PATH}:/usr/sbin:/sbin`, LANG: 'C.UTF-8' };

/** tap's own runner adds its loader to every child's NODE_OPTIONS, whatever the environment asked for. */
const WITHOUT_LOADER = process.env.NODE_OPTIONS ? ['env', '-u', 'NODE_OPTIONS'] : [];

/** Starts a program. `done` resolves to its status and output, which can also be read while it runs. */
export function start(program, args, { input, env, ...options } = {}) {
  const [file, ...words] = [...WITHOUT_LOADER, program, ...args];
  const child = spawn(file, words, { env: { ...BASE_ENV, ...env }, ...options });
  const output = { stdout: [], stderr: [] };
  for (const name of ['stdout', 'stderr']) child[name]?.on('data', (chunk) => output[name].push(chunk));
  const text = (name) => Buffer.concat(output[name]).toString();
  child.stdin?.on('error', () => {});
  if (input?.pipe) input.pipe(child.stdin);
  else if (input !== null) child.stdin?.end(input);
  const done = new Promise((resolve, reject) => {
    const missing = () => new Error(`This needs '${program}'.`);
    child.on('error', (error) => reject(error.code === 'ENOENT' ? missing() : error));
    child.on('close', (status) => {
      if (status === 127 && text('stderr').startsWith('env: ')) reject(missing());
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
 * Polls until `probe` gives something truthy. The deadline only ends a test that has already failed. A costly probe is
 * repeated less often, and less still as the wait goes on, so that it does not take the processor from what it waits for.
 */
export async function until(probe, what = String(probe), seconds = 120) {
  for (const first = Date.now(); Date.now() < first + seconds * 1000; ) {
    const began = Date.now();
    const value = await probe();
    if (value) return value;
    const patience = 3 + (began - first) / 500;
    await sleep(Math.min(25 + patience * (Date.now() - began), 250 + (began - first) / 10, 1000));
  }
  throw new Error(`Gave up waiting for: ${typeof what === 'function' ? what() : what}`);
}

const scratchFolders = [];
process.on('exit', () => {
  for (const folder of scratchFolders) rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
});

export function scratch() {
  scratchFolders.push(mkdtempSync(join(tmpdir(), 'berth-test-')));
  return scratchFolders.at(-1);
}

/** `files` maps paths to contents, to `{ link }`, or to null for removal. */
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
