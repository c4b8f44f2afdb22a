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
   * Connects the streams to the process and resolves to its exit status. Aborting the signal hangs up on the process.
   */
  attach(process: GuestProcess, signal: AbortSignal): Promise<number>;
}

/** What an interface (SSH, API, MCP or dashboard) provides to one run of a command. */
export interface CommandContext {
  caller: Caller;
  /** Prints a line of progress or advice that is not part of the result. */
  progress(line: string): void;
  /** Sends one item of a streamed result, and resolves when the client is ready for more. Absent over HTTP. */
  emit?(item: unknown, line: string): Promise<void>;
  /** The caller's standard input. Absent at a terminal. */
  stdin?: Readable;
  /** Uploaded files that the interface has already received. */
  payload?: PublishPayload;
  /** Sends a file's bytes as the result. Absent at a terminal, and when the caller asked for JSON. */
  download?(file: { path: string; size?: number; commit: string }, chunks: AsyncIterable<Buffer>): Promise<undefined>;
  /** The caller's streams. Absent when the caller asked for JSON. */
  streams?: CallerStreams;
  /** Asks the caller a yes/no question. Absent when the interface cannot prompt. */
  confirm?(question: string): Promise<boolean>;
  /** Aborts on Ctrl-C, when the client disconnects, or when the caller loses access to the command's target. */
  signal: AbortSignal;
}

/** What a command needs to know to render its result as text. */
export interface RenderContext {
  /** The width of the output. Infinite unless the output goes to a terminal. */
  columns: number;
  /** What this user types before a command, for use in suggested commands. */
  prefix: string;
}

/**
 * The scope that a token needs to run a command. 'of the name' depends on the target: it means 'deploy' for a site or
 * app, and 'machines' for a machine. No token can run a command with the scope 'key'. Every key and token can run a
 * command with the scope 'any'.
 */
export type CommandScope = 'any' | 'read' | 'deploy' | 'machines' | 'of the name' | 'key';

/** Metadata about an argument, attached with zod's `.meta()`. */
export interface ArgumentMeta {
  description?: string;
  /** The placeholder for the value in usage lines. */
  label?: string;
  short?: string;
  /** The source of tab completions: the caller's site, app and machine names, what `help` takes, or a fixed list. */
  complete?: 'name' | 'command' | string[];
}

/** The definition of a command. Parsing, help, completion, the API and the reference manual are all derived from it. */
export interface Command<Args extends z.ZodObject = z.ZodObject, Result = unknown, Name extends string = string> {
  /** One word, or several words where the leading ones name a group. */
  name: Name;
  /** The heading that `help` and the reference list the command under. */
  topic: HelpTopic;
  /** Whether plain `help` shows the summary, and not only the name. Plain `help` must stay within 60 lines. */
  featured?: boolean;
  summary: string;
  details?: string[];
  examples?: string[];
  role: 'user' | 'admin';
  scope: CommandScope;
  /**
   * The access level that the caller needs on the target named by the `name` argument. If unset, the command reaches
   * only what the caller owns. A deploy key can run commands that need 'view' or 'push', unless their scope is 'key'.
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
   * Returns the question that a destructive command asks unless `--yes` is given. Throw if the command would fail
   * anyway. Return undefined to skip the prompt.
   */
  confirm?(args: z.output<Args>, caller: Caller): Promise<string | undefined>;
  /**
   * Returns the target to record in the audit trail, which must never be a secret. Every command that changes something
   * sets this. Return undefined if this run changed nothing.
   */
  audit?(args: z.output<Args>, result: Result | undefined): string | undefined;
  /**
   * Whether only the main server can run the command, because it reads or changes machines' files. The scope 'machines'
   * implies this.
   */
  mainServerOnly?: boolean;
  /**
   * Whether the command may run until it is stopped. A server that is shutting down does not wait for such a command.
   */
  longRunning?: boolean;
  /** Runs the command. Resolves to what `--json` prints, or to undefined if the result was streamed. */
  run(args: z.output<Args>, context: CommandContext): Promise<Result>;
  /** Formats the result as lines of text. */
  render(result: Result, view: RenderContext, args: z.output<Args>): string[];
  /** Returns the exit status, for a command that passes on another program's status. */
  exitStatus?(result: Result): number;
}

/** The topic, role and scope of every admin command. No token can run one. */
export const ADMIN_ONLY = { topic: 'admin', role: 'admin', scope: 'key' } as const;

/**
 * Type-checks a command's parts against each other, and keeps its name, arguments and result in its type.
 *
 * A function that returns commands must let its return type be inferred. Declaring it as `Command` would erase those
 * types, from which the command table derives `CommandName` and `CommandResults`.
 */
export function defineCommand<Args extends z.ZodObject, Result, Name extends string>(
  definition: Command<Args, Result, Name>,
): Command<Args, Result, Name> {
  return definition;
}
