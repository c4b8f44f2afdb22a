import { pipeline } from 'node:stream/promises';
import type { Command, CommandContext } from '../../commands/framework/command.js';
import type { CommandExecutor } from '../../commands/framework/execute.js';
import { parseCommand, splitLine, wantsJson } from '../../commands/framework/parse.js';
import type { Limits } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import { type BerthError, UsageError } from '../../lib/errors.js';
import { printableJson } from '../../lib/text/strings.js';
import { type CommandLogOptions, type LogIdentity, startCommandLogEntry } from '../../ops/monitoring/command-log.js';
import type { Keyboard } from './keyboard.js';
import { editLine } from './line-editor.js';
import { createProcessStreams } from './process-streams.js';
import type { SshSession } from './session.js';

/** A session, together with what is known about its user. */
export interface ClientSession {
  session: SshSession;
  /** The user's key and address, which are known even if they have no account. */
  who: LogIdentity;
  /** Present only if the session has a terminal. */
  keyboard: Keyboard | undefined;
  /**
   * Loads the current account, creating it if sign-up allows. Throws if the key has no account or the account is
   * locked.
   */
  signIn(): Promise<Caller>;
}

/**
 * Runs one command line, prints its result or its error, and resolves to the exit status. `prefix` is put before any
 * command that the output suggests: `ssh HOST `, or nothing at Berth's own prompt.
 */
export type RunLine = (line: string, client: ClientSession, prefix: string) => Promise<number>;

/**
 * Prints an error, also as JSON if requested. Resolves to the exit status, which is 2 for a usage error and otherwise
 * 1.
 */
export async function printProblem(
  session: SshSession,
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

function createCommandContext(
  { session, keyboard }: ClientSession,
  caller: Caller,
  json: boolean,
  signal: AbortSignal,
): CommandContext {
  // With no terminal and no command, the client is piping in a script. Standard input then holds the next commands, so
  // the current command must not read it.
  const scripted = !keyboard && session.command === undefined;
  const call: CommandContext = {
    caller,
    signal,
    streams: json ? undefined : createProcessStreams(session, { keyboard, noInput: scripted }),
    progress: (line) => void session.print('stderr', [line]),
    emit: (item, line) => session.print('stdout', [json ? printableJson(item) : line]),
  };
  const download: CommandContext['download'] = async (_, chunks) =>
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
  options: CommandLogOptions & {
    commands: Command[];
    execute: CommandExecutor;
    limits: Limits;
  },
): RunLine {
  const { commands, execute, limits } = options;
  return async (line, client, prefix) => {
    const { session, keyboard } = client;
    const entry = startCommandLogEntry(options, { via: 'ssh', who: client.who });
    let json = false;
    try {
      json = wantsJson(splitLine(line, limits.command));
      const invocation = parseCommand(commands, line, limits.command);
      json = invocation.json;
      const { command } = invocation;
      entry.command = command.name;

      const run = async (interrupted: AbortSignal): Promise<unknown> => {
        const signal = command.longRunning ? AbortSignal.any([interrupted, session.stopping]) : interrupted;
        return execute(invocation, createCommandContext(client, entry.setCaller(await client.signIn()), json, signal));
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
