import type { Readable } from 'node:stream';
import type { z } from 'zod';
import type { Caller } from '../../core/accounts/caller.js';
import type { AccessLevel } from '../../core/accounts/roles.js';
import type { PublishPayload } from '../../deploy/publish/payload.js';
import type { GuestProcess, ProcessRequest } from '../../machines/index.js';
import type { HelpTopic } from './help-topics.js';

/** The caller's input and output streams, which can be attached to a process in a machine. */
export interface CallerStreams {
  /** The terminal settings and environment variables to start the process with. */
  request: Pick<ProcessRequest, 'pty' | 'env'>;
  /**
   * Connects the streams to the process, and resolves to its exit status. Aborting `signal` disconnects the process, as
   * closing its terminal would.
   */
  attach(process: GuestProcess, signal: AbortSignal): Promise<number>;
}

/** What an interface (SSH, API, MCP or dashboard) provides to one run of a command. */
export interface CommandContext {
  caller: Caller;
  /** Prints a line of progress or advice that is not part of the result. */
  progress(line: string): void;
  /**
   * Sends one item of a streamed result: `item` if the caller asked for JSON, and otherwise `line`. Resolves when the
   * client is ready for more. Absent if the interface cannot stream results, as with the REST API.
   */
  emit?(item: unknown, line: string): Promise<void>;
  /** The caller's standard input. Absent if the caller is typing at a terminal. */
  stdin?: Readable;
  /** Uploaded files that the interface has already received, such as those in an HTTP request's body. */
  payload?: PublishPayload;
  /** Sends a file's bytes as the result. Absent at a terminal, and when the caller asked for JSON. */
  download?(file: { path: string; size?: number; commit: string }, chunks: AsyncIterable<Buffer>): Promise<undefined>;
  /**
   * The streams to attach to a process that the command starts in a machine. Present only over SSH, and only if the
   * caller did not ask for JSON.
   */
  streams?: CallerStreams;
  /** Asks the caller a yes/no question. Absent when the interface cannot prompt. */
  confirm?(question: string): Promise<boolean>;
  /**
   * Aborts on Ctrl-C, when the client disconnects, or when the caller loses access to the site, app or machine that the
   * command acts on.
   */
  signal: AbortSignal;
}

/** What a command needs to know to render its result as text. */
export interface RenderContext {
  /** The width of the output. Infinite unless the output goes to a terminal. */
  columns: number;
  /** The text to put before a suggested command, such as `ssh HOST `. Empty at Berth's own prompt. */
  prefix: string;
}

/**
 * The scope that a token needs to run a command. Three values are not real scopes:
 *
 * 'of the name' depends on what the command's `name` argument refers to. It means 'deploy' for a site or app, and
 * 'machines' for a machine.
 *
 * 'key' means that no token can run the command, and 'any' means that every token can.
 */
export type CommandScope = 'any' | 'read' | 'deploy' | 'machines' | 'of the name' | 'key';

/** Metadata about an argument, attached with zod's `.meta()`. */
export interface ArgumentMeta {
  description?: string;
  /** The placeholder for the value in usage lines. */
  label?: string;
  /** The flag's one-letter form, without the dash. */
  short?: string;
  /**
   * Where tab completions come from: 'name' for the caller's sites, apps and machines, 'command' for command names, or
   * a fixed list of words.
   */
  complete?: 'name' | 'command' | string[];
}

/** The definition of a command. Parsing, help, completion, the API and the reference manual are all derived from it. */
export interface Command<Args extends z.ZodObject = z.ZodObject, Result = unknown, Name extends string = string> {
  /** The words that the user types, such as `ls` or `env set`. Commands with the same leading words form a group. */
  name: Name;
  /** The heading that `help` and the reference list the command under. */
  topic: HelpTopic;
  /**
   * If true, `help` with no argument shows the command's summary, and not only its name. Feature few commands, because
   * that output must stay within 60 lines.
   */
  featured?: boolean;
  summary: string;
  details?: string[];
  examples?: string[];
  role: 'user' | 'admin';
  scope: CommandScope;
  /**
   * The access level that the caller needs on the site, app or machine given in the `name` argument. If unset, the
   * command can act only on what the caller owns. A deploy key can run the commands that need 'view' or 'push', unless
   * the command's scope is 'key'.
   */
  needs?: AccessLevel;
  /** Whether a caller with no account can run the command, on the one site whose claim token they hold. */
  anonymous?: boolean;
  args: Args;
  /** The names of the positional arguments, in order. All other arguments are flags. */
  positional?: string[];
  /** The name of the last positional argument, if it takes the rest of the line exactly as typed. */
  verbatim?: string;
  /**
   * Returns the question to ask before a destructive command runs, or undefined to run without asking. It should throw
   * if the command would fail anyway. It is not called if `--yes` is given.
   */
  confirm?(args: z.output<Args>, caller: Caller): Promise<string | undefined>;
  /**
   * Returns the text for the audit trail that says what the command acted on. The text must never contain a secret.
   * Returning undefined records nothing, which suits a run that changed nothing. `result` is undefined if the command
   * failed. Every command that changes something must define this.
   */
  audit?(args: z.output<Args>, result: Result | undefined): string | undefined;
  /**
   * Whether only the main server can run the command, because it reads or changes machines' files. The scope 'machines'
   * implies this.
   */
  mainServerOnly?: boolean;
  /**
   * Whether the command may run indefinitely, like `logs --follow`. A server that is shutting down aborts such a
   * command instead of waiting for it.
   */
  longRunning?: boolean;
  /** Runs the command. Resolves to what `--json` prints, or to undefined if the result was streamed. */
  run(args: z.output<Args>, context: CommandContext): Promise<Result>;
  /** Formats the result as lines of text. */
  render(result: Result, view: RenderContext, args: z.output<Args>): string[];
  /** Returns the exit status for a result, such as that of a program that the command ran. The default is 0. */
  exitStatus?(result: Result): number;
}

/** The topic, role and scope of every admin command. No token can run one. */
export const ADMIN_ONLY = { topic: 'admin', role: 'admin', scope: 'key' } as const;

/**
 * Returns the definition unchanged. It exists so that TypeScript checks `args`, `run` and `render` against each other,
 * and infers the command's exact name, argument and result types.
 *
 * A function that returns commands must let its return type be inferred. Declaring it as `Command` would erase those
 * types, from which the command table derives `CommandName` and `CommandResults`.
 */
export function defineCommand<Args extends z.ZodObject, Result, Name extends string>(
  definition: Command<Args, Result, Name>,
): Command<Args, Result, Name> {
  return definition;
}
