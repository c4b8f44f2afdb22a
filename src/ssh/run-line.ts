import { pipeline } from 'node:stream/promises';
import type { Caller } from '../accounts/caller.js';
import type { Call, Command } from '../commands/command.js';
import type { Execute } from '../commands/execute.js';
import { parseCommand, splitLine, wantsJson } from '../commands/parse.js';
import { type BerthError, UsageError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { printableJson } from '../lib/text.js';
import { type JournalOptions, openEntry, type Who } from '../monitoring/journal.js';
import { streamsOf } from './attach.js';
import type { Keyboard } from './keyboard.js';
import { editLine } from './line-editor.js';
import type { Session } from './session.js';

/** A session, together with what is known about its user. */
export interface Seat {
  session: Session;
  /** The user's key and address, which are known even if they have no account. */
  who: Who;
  /** Present only if the session has a terminal. */
  keyboard: Keyboard | undefined;
  /**
   * Loads the current account, creating it if sign-up allows. Throws if the key has no account or the account is
   * locked.
   */
  signIn(): Promise<Caller>;
}

/** Runs one command line, prints its result or its error, and resolves to the exit status. */
export type RunLine = (line: string, seat: Seat, prefix: string) => Promise<number>;

/**
 * Prints an error, also as JSON if requested. Resolves to the exit status, which is 2 for a usage error and otherwise
 * 1.
 */
export async function printProblem(
  session: Session,
  problem: BerthError,
  prefix: string,
  json: boolean,
): Promise<number> {
  const { code, message } = problem;
  if (json)
    await session.print('stdout', [
      printableJson({ error: { code, message, fix: problem.nextStep(prefix) ?? null, ...problem.data } }),
    ]);
  await session.print('stderr', problem.lines(prefix));
  return problem instanceof UsageError ? 2 : 1;
}

function callFor({ session, keyboard }: Seat, caller: Caller, json: boolean, signal: AbortSignal): Call {
  // A script's standard input holds its next commands, so the current command must not read it.
  const scripted = !keyboard && session.command === undefined;
  const call: Call = {
    caller,
    signal,
    streams: json ? undefined : streamsOf(session, { keyboard, silent: scripted }),
    say: (line) => void session.print('stderr', [line]),
    emit: (item, line) => session.print('stdout', [json ? printableJson(item) : line]),
  };
  const download: Call['download'] = async (_, chunks) =>
    void (await pipeline(chunks, session.writable('stdout'), { signal }));
  if (!keyboard) return scripted ? call : { ...call, stdin: session.input, download: json ? undefined : download };
  return {
    ...call,
    async confirm(question) {
      await session.print('stderr', [question]);
      return /^y(es)?$/i.test((await editLine(session, keyboard, { prompt: 'Go ahead? [y/N] ' }))?.trim() ?? '');
    },
  };
}

export function createRunLine(
  options: JournalOptions & {
    commands: Command[];
    execute: Execute;
    limits: Limits;
  },
): RunLine {
  const { commands, execute, limits } = options;
  return async (line, seat, prefix) => {
    const { session, keyboard } = seat;
    const entry = openEntry(options, { door: 'ssh', who: seat.who });
    let json = false;
    try {
      json = wantsJson(splitLine(line, limits.command));
      const invocation = parseCommand(commands, line, limits.command);
      json = invocation.json;
      const { command } = invocation;
      entry.command = command.name;

      const run = async (interrupted: AbortSignal): Promise<unknown> => {
        const signal = command.endless ? AbortSignal.any([interrupted, session.stopping]) : interrupted;
        return execute(invocation, callFor(seat, entry.by(await seat.signIn()), json, signal));
      };
      const result = await (keyboard ? keyboard.interruptible(run) : run(session.signal));
      if (result === undefined) return 0;
      const view = { columns: session.pty?.columns ?? Number.POSITIVE_INFINITY, prefix };
      await session.print('stdout', json ? [printableJson(result)] : command.render(result, view, invocation.args));
      return command.exitStatus?.(result) ?? 0;
    } catch (error) {
      return printProblem(session, entry.fail(error), prefix, json);
    } finally {
      entry.end();
    }
  };
}
