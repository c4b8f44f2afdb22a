import type { Readable } from 'node:stream';
import type { z } from 'zod';
import type { Caller } from '../accounts/caller.js';
import type { GuestProcess, ProcessRequest } from '../machines/guest/link.js';
import type { Sent } from '../publish/sent.js';
import type { Level } from '../sharing/roles.js';

/** The caller's own input and output, for a process in a machine. */
export interface Streams {
  /** What the process needs in order to suit them. */
  request: Pick<ProcessRequest, 'pty' | 'env'>;
  /** Connects them to it, and resolves to its exit status. The signal hangs up on it. */
  attach(process: GuestProcess, signal: AbortSignal): Promise<number>;
}

/** What a door lends a command for one run. */
export interface Call {
  caller: Caller;
  /** Progress and advice, which are not part of the result. */
  say(line: string): void;
  /** Sends one item of a result that has no end, and resolves when the client can take more. Absent over HTTP. */
  emit?(item: unknown, line: string): Promise<void>;
  /** Absent at a terminal. */
  stdin?: Readable;
  /** Files that the door has already taken in. */
  sent?: Sent;
  /** Sends a file's bytes as the result. Absent at a terminal, and where JSON is wanted. */
  download?(file: { path: string; size?: number; commit: string }, chunks: AsyncIterable<Buffer>): Promise<undefined>;
  /** Absent where the result is wanted as JSON. */
  streams?: Streams;
  /** Absent where nobody can be asked. */
  confirm?(question: string): Promise<boolean>;
  /** Aborts on Ctrl-C, when the client has gone, or when the caller loses access to what the command acts on. */
  signal: AbortSignal;
}

export interface View {
  /** Infinite unless the output goes to a terminal. */
  columns: number;
  /** What this user types before a command. */
  prefix: string;
}

/**
 * What a token needs to run a command. 'of the name' is 'deploy' for a site or app and 'machines' for a machine. No token can
 * run one whose scope is 'key', and every key and token can run one whose scope is 'any'.
 */
export type Scope = 'any' | 'read' | 'deploy' | 'machines' | 'of the name' | 'key';

/** Extra facts about an argument, given with zod's `.meta()`. */
export interface ArgumentMeta {
  description?: string;
  /** How usage lines show its value. */
  label?: string;
  short?: string;
  /** What Tab offers: the caller's names, command names, or these words. */
  complete?: 'name' | 'command' | string[];
}

export interface Command<Args extends z.ZodObject = z.ZodObject, Result = unknown> {
  /** One word, or several where the first name a group. */
  name: string;
  summary: string;
  details?: string[];
  examples?: string[];
  role: 'user' | 'admin';
  scope: Scope;
  /**
   * What the caller must be to the thing that the argument `name` names. Without it, the command reaches only what the
   * caller owns. A deploy key can run those that need 'view' or 'push', unless their scope is 'key'.
   */
  needs?: Level;
  /** Someone with no account can run it, on the one site that they have the claim token of. */
  anonymous?: boolean;
  args: Args;
  /** The arguments given by position, in order. The others are flags. */
  positional?: string[];
  /** The last of those, if it takes the rest of the line as it was typed. */
  verbatim?: string;
  /** Set on a destructive command: the question to ask unless `--yes` is given. It may throw, to save asking in vain, or have none. */
  confirm?(args: z.output<Args>, caller: Caller): Promise<string | undefined>;
  /** Set on a command that changes something: the target for the audit trail. Never a secret. With none, this run only read. */
  audit?(args: z.output<Args>, result: Result | undefined): string | undefined;
  /** It reads or changes machines' files, so only the main server can run it. That goes without saying for the scope 'machines'. */
  onMain?: boolean;
  /** It may run until stopped, so a server that is shutting down does not wait for it. */
  endless?: boolean;
  /** Resolves to what `--json` prints, or to undefined if it has emitted its result. */
  run(args: z.output<Args>, call: Call): Promise<Result>;
  render(result: Result, view: View, args: z.output<Args>): string[];
  /** For a command that passes on another program's status. */
  exitStatus?(result: Result): number;
}

/** Who may run an administrator's command. No token can. */
export const ADMIN = { role: 'admin', scope: 'key' } as const;

/** Checks a command's parts against each other, and then forgets their types so that one table can hold them all. */
export function command<Args extends z.ZodObject, Result>(definition: Command<Args, Result>): Command {
  return definition as unknown as Command;
}
