import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import type { Caller } from '../../core/accounts/caller.js';
import { type InterfaceName, type Meters, stopwatch } from '../../core/quotas/meters.js';
import type { BerthError } from '../../lib/errors.js';
import { toUserError } from '../../lib/user-errors.js';

/**
 * The log entry of a command or push that is in progress. It has no field for arguments, because they may be secret.
 */
export interface CommandLogEntry {
  /** The command's name in the command table, once it is known. Never the text that the user typed. */
  command: string | undefined;
  /** 'ok', an error code, or 'failed' for a failure whose reason has been reported elsewhere. */
  outcome: string;
  /**
   * Records who is running the command. Returns a copy of `caller` with this entry's request ID, so that later log
   * lines can include the ID.
   */
  setCaller(caller: Caller): Caller;
  /** Records the error as the outcome, and returns the error that is safe to show to the user. */
  fail(error: unknown): BerthError;
  /** Writes the log line, and counts the command in the metrics. */
  end(): void;
}

export interface CommandLogOptions {
  meters: Meters;
  log: Logger;
}

export type LogIdentity = Partial<Pick<Caller, 'handle' | 'fingerprint' | 'address' | 'token'>>;

/** Returns the log fields that identify who did something. */
export function identityLogFields({ handle, fingerprint, token, address }: LogIdentity = {}): object {
  return { account: handle, key: fingerprint || undefined, tokenId: token?.id, address };
}

/** Starts timing a command or push. Nothing is logged until `end` is called. */
export function startCommandLogEntry(
  { meters, log }: CommandLogOptions,
  { via, who, requestId = randomUUID() }: { via: InterfaceName; who?: LogIdentity; requestId?: string },
): CommandLogEntry {
  const elapsed = stopwatch();
  let identity = who;
  const entry: CommandLogEntry = {
    command: undefined,
    outcome: 'ok',
    setCaller(caller) {
      identity = caller;
      return { ...caller, requestId };
    },
    fail(error) {
      const problem = toUserError(error, log, requestId);
      entry.outcome = problem.code;
      return problem;
    },
    end() {
      const { command, outcome } = entry;
      meters.commands[via][outcome] = (meters.commands[via][outcome] ?? 0) + 1;
      log.info({ requestId, door: via, command, ...identityLogFields(identity), outcome, ms: elapsed() }, 'command');
    },
  };
  return entry;
}
