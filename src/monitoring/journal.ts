import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import type { Caller } from '../accounts/caller.js';
import type { BerthError } from '../lib/errors.js';
import { type Door, type Meters, stopwatch } from '../lib/meters.js';
import { reportable } from '../lib/report.js';

/** One command or push, on its way to its line in the log. It has no place for arguments, which may be secret. */
export interface Entry {
  /** Its name in the table, once that is known. Never what was typed. */
  command: string | undefined;
  /** 'ok', 'failed' where the reason has been given elsewhere, or an error's code. */
  outcome: string;
  /** Notes who it is for, and returns them with the request id, which they carry to whatever logs on their behalf. */
  by(caller: Caller): Caller;
  /** Notes the outcome, and returns what the user may see of it. */
  fail(error: unknown): BerthError;
  end(): void;
}

export interface JournalOptions {
  meters: Meters;
  log: Logger;
}

export type Who = Partial<Pick<Caller, 'handle' | 'fingerprint' | 'address' | 'token'>>;

/** The fields by which the log says who did something. */
export function whoFields({ handle, fingerprint, token, address }: Who = {}): object {
  return { account: handle, key: fingerprint || undefined, tokenId: token?.id, address };
}

export function openEntry(
  { meters, log }: JournalOptions,
  { door, who, requestId = randomUUID() }: { door: Door; who?: Who; requestId?: string },
): Entry {
  const elapsed = stopwatch();
  let known = who;
  const entry: Entry = {
    command: undefined,
    outcome: 'ok',
    by(caller) {
      known = caller;
      return { ...caller, requestId };
    },
    fail(error) {
      const problem = reportable(error, log, requestId);
      entry.outcome = problem.code;
      return problem;
    },
    end() {
      const { command, outcome } = entry;
      meters.commands[door][outcome] = (meters.commands[door][outcome] ?? 0) + 1;
      log.info({ requestId, door, command, ...whoFields(known), outcome, ms: elapsed() }, 'command');
    },
  };
  return entry;
}
