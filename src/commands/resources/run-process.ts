import { z } from 'zod';
import type { ExecTarget } from '../../deploy/runner/exec-target.js';
import { collectText } from '../../lib/async/streams.js';
import type { CommandContext } from '../framework/command.js';

const CAPTURED_BYTES = 1e6;

/** The shell command that attaches to the persistent tmux session, creating it if needed. */
export const TMUX_ATTACH_COMMAND = 'exec tmux -u new-session -A -s main';

export const shellCommandArg = z
  .string()
  .meta({ label: 'COMMAND...', description: "The rest of the line, which the machine's shell runs" });

export interface ProcessResult {
  status: number;
  /**
   * The first megabyte of standard output. This and `stderr` are present only if the output was captured instead of
   * streamed, as it is with --json.
   */
  stdout?: string;
  stderr?: string;
}

/**
 * Runs a command in a machine or app, or a shell if there is no command. The process is attached to the caller's
 * streams if the interface provides them. Otherwise its output is captured.
 */
export async function runProcessIn(
  target: Pick<ExecTarget, 'startProcess'>,
  command: string | undefined,
  context: CommandContext,
): Promise<ProcessResult> {
  const process = await target.startProcess({ ...context.streams?.request, command }, context);
  if (context.streams) return { status: await context.streams.attach(process, context.signal) };

  const [stdout, stderr] = [collectText(process.stdout, CAPTURED_BYTES), collectText(process.stderr, CAPTURED_BYTES)];
  if (context.stdin) context.stdin.pipe(process.stdin);
  else process.stdin.end();
  return { status: await process.wait(context.signal), stdout: stdout(), stderr: stderr() };
}
