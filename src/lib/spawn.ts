import { type ChildProcess, spawn as nodeSpawn, type SpawnOptions } from 'node:child_process';
import { readFileSync } from 'node:fs';

/** How a service manager lets an ordinary user bind low ports. Every child would inherit it, and Node cannot give it up. */
const HAS_AMBIENT_CAPABILITIES = /^CapAmb:\s*0*[1-9a-f]/m.test(readFileSync('/proc/self/status', 'utf8'));

function spawnWithoutCapabilities(program: string, args: string[], options: SpawnOptions): ChildProcess {
  const child = nodeSpawn('setpriv', ['--ambient-caps=-all', '--inh-caps=-all', '--', program, ...args], options);
  // Messages about the child go by this name.
  return Object.assign(child, { spawnfile: program });
}

/** Node's `spawn` with all three arguments, except that the child gets none of the server's ambient capabilities. */
export const spawn = HAS_AMBIENT_CAPABILITIES ? (spawnWithoutCapabilities as typeof nodeSpawn) : nodeSpawn;

/** Whether a child failed because its program is not installed, where that could not show as an error of `spawn`. */
export function wasNotFound({ spawnfile, exitCode }: ChildProcess, stderr: string): boolean {
  return exitCode === 127 && stderr.startsWith(`setpriv: failed to execute ${spawnfile}:`);
}
