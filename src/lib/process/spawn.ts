import { type ChildProcess, spawn as nodeSpawn, type SpawnOptions } from 'node:child_process';
import { readFileSync } from 'node:fs';

/**
 * Whether this process has ambient capabilities, which systemd grants so that an ordinary user can bind low ports.
 * Every child would inherit them, and Node cannot drop them, so children are then started through setpriv.
 */
const HAS_AMBIENT_CAPABILITIES = /^CapAmb:\s*0*[1-9a-f]/m.test(readFileSync('/proc/self/status', 'utf8'));

function spawnWithoutCapabilities(program: string, args: string[], options: SpawnOptions): ChildProcess {
  const child = nodeSpawn('setpriv', ['--ambient-caps=-all', '--inh-caps=-all', '--', program, ...args], options);
  // Error messages should name the program, not setpriv.
  return Object.assign(child, { spawnfile: program });
}

/** Node's `spawn` with all three arguments, except that the child gets none of the server's ambient capabilities. */
export const spawn = HAS_AMBIENT_CAPABILITIES ? (spawnWithoutCapabilities as typeof nodeSpawn) : nodeSpawn;

/**
 * Returns whether a child failed because setpriv could not find its program. In that case `spawn` itself reports no
 * error.
 */
export function wasNotFound({ spawnfile, exitCode }: ChildProcess, stderr: string): boolean {
  return exitCode === 127 && stderr.startsWith(`setpriv: failed to execute ${spawnfile}:`);
}
