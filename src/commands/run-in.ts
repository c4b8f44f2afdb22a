import { z } from 'zod';
import { collect } from '../lib/streams.js';
import type { Place } from '../runner/places.js';
import type { Call } from './command.js';

const CAPTURED_BYTES = 1e6;

/** The shell command that attaches to the persistent tmux session, creating it if needed. */
export const TMUX_SESSION = 'exec tmux -u new-session -A -s main';

export const commandText = z
  .string()
  .meta({ label: 'COMMAND...', description: "The rest of the line, which the machine's shell runs" });

export interface Outcome {
  status: number;
  /** With --json, the first megabyte of standard output. `stderr` is captured in the same way. */
  stdout?: string;
  stderr?: string;
}

/**
 * Runs a command in a machine or app, or a shell if there is no command. The process is attached to the caller's
 * streams if the interface provides them. Otherwise its output is captured.
 */
export async function runIn(place: Pick<Place, 'enter'>, command: string | undefined, call: Call): Promise<Outcome> {
  const process = await place.enter({ ...call.streams?.request, command }, call);
  if (call.streams) return { status: await call.streams.attach(process, call.signal) };

  const [stdout, stderr] = [collect(process.stdout, CAPTURED_BYTES), collect(process.stderr, CAPTURED_BYTES)];
  if (call.stdin) call.stdin.pipe(process.stdin);
  else process.stdin.end();
  return { status: await process.wait(call.signal), stdout: stdout(), stderr: stderr() };
}
