import { z } from 'zod';
import { collect } from '../lib/streams.js';
import type { Place } from '../runner/places.js';
import type { Call } from './command.js';

const CAPTURED_BYTES = 1e6;

/** Attaches to the one lasting session, or starts it. */
export const TMUX_SESSION = 'exec tmux -u new-session -A -s main';

export const commandText = z
  .string()
  .meta({ label: 'COMMAND...', description: "The rest of the line, for the machine's shell" });

export interface Outcome {
  status: number;
  /** With --json, the first megabyte of each. */
  stdout?: string;
  stderr?: string;
}

/** Runs a command, or with none a shell, connected to the caller's own streams where the door has them. */
export async function runIn(place: Pick<Place, 'enter'>, command: string | undefined, call: Call): Promise<Outcome> {
  const process = await place.enter({ ...call.streams?.request, command }, call);
  if (call.streams) return { status: await call.streams.attach(process, call.signal) };

  const [stdout, stderr] = [collect(process.stdout, CAPTURED_BYTES), collect(process.stderr, CAPTURED_BYTES)];
  if (call.stdin) call.stdin.pipe(process.stdin);
  else process.stdin.end();
  return { status: await process.wait(call.signal), stdout: stdout(), stderr: stderr() };
}
