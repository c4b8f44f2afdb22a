import { setTimeout as sleep } from 'node:timers/promises';
import type { Call } from '../commands/command.js';
import type { Execute } from '../commands/execute.js';
import type { Invocation } from '../commands/parse.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Door } from '../lib/meters.js';
import { createPlaces } from '../lib/places.js';
import { formatDuration } from '../lib/units.js';
import { type JournalOptions, openEntry } from '../monitoring/journal.js';
import type { Client } from './callers.js';
import { type Answer, problemAnswer } from './problems.js';

const LINES_KEPT = 200;
const STOP_GRACE_MS = 10_000;

export interface Job {
  client: Client;
  invocation: Invocation;
  /**
   * The interface that the command came through. Defaults to the dashboard for a browser session, and to the API
   * otherwise.
   */
  door?: Door;
  /** Defaults to a new id. */
  requestId?: string;
  /** Receives the command's latest progress lines. */
  log?: string[];
  /** Extra fields for the command's call, such as its input, a download target or an abort signal. */
  lent?: Partial<Omit<Call, 'caller' | 'say'>>;
  /** Disables the time limit, for a command that streams to a client for as long as it stays connected. */
  untimed?: boolean;
}

/**
 * Runs commands for the API, MCP and the dashboard. A command continues after its client disconnects, unless
 * `callOptions` has a signal.
 */
export interface CommandRunner {
  /** Resolves to the command's result. It rejects only with a `BerthError`. */
  attempt(job: Job): Promise<unknown>;
  /** Like `attempt`, but resolves to an API response and never rejects. */
  run(job: Job & { requestId: string }): Promise<Answer>;
  /**
   * Counts a call against the client's concurrency limit while it is received and run. Returns a function that releases
   * it, or throws at the limit.
   */
  enter(client: Client): () => void;
  /** Gives running commands a few seconds to finish, and then aborts them. */
  close(): Promise<void>;
}

interface Options extends JournalOptions {
  execute: Execute;
  addresses: Addresses;
  limits: Limits;
}

export function createCommandRunner(options: Options): CommandRunner {
  const { execute, addresses, limits, meters } = options;
  const running = new Map<AbortController, { done: Promise<unknown>; endless: boolean }>();
  const places = createPlaces();
  const stopping = new BerthError({
    code: 'stopping',
    message: 'The server is stopping.',
    fix: 'Try again in a moment.',
  });
  let closed = false;

  async function perform(
    { client, invocation, door, requestId, log: lines = [], lent, untimed }: Job,
    ender: AbortController,
  ): Promise<unknown> {
    const entry = openEntry(options, { door: door ?? (client.caller.session ? 'dashboard' : 'api'), requestId });
    entry.command = invocation.command.name;
    const caller = entry.by(client.caller);
    const message = `It ran for ${formatDuration(limits.apiTime)}, which is the limit.`;
    const tooLong = new BerthError({
      code: 'timeout',
      message,
      fix: 'Start long work in the background, with setsid or tmux.',
    });
    const timer = untimed ? undefined : setTimeout(() => ender.abort(tooLong), limits.apiTime * 1000);
    const watch = await client.watch();
    const signal = AbortSignal.any([ender.signal, watch.signal, ...(lent?.signal ? [lent.signal] : [])]);
    const say = (line: string): void => void (lines.push(line) > LINES_KEPT && lines.shift());
    try {
      if (closed) throw stopping;
      watch.signal.throwIfAborted();
      const result = await execute(invocation, { ...lent, caller, say, signal });
      // A program in a machine still returns an exit status when it is aborted. Report the abort, so that the status is
      // not mistaken for the program's own.
      if (invocation.command.endless) signal.throwIfAborted();
      return result;
    } catch (error) {
      throw entry.fail(error);
    } finally {
      clearTimeout(timer);
      watch.release();
      entry.end();
    }
  }

  function attempt(job: Job): Promise<unknown> {
    const ender = new AbortController();
    const result = perform(job, ender).finally(() => running.delete(ender));
    running.set(ender, { done: result.catch(() => {}), endless: job.invocation.command.endless === true });
    return result;
  }

  return {
    attempt,
    run: ({ requestId, log: lines = [], ...job }) =>
      attempt({ ...job, requestId, log: lines }).then(
        (result) => ({ status: 200, body: result ?? null }),
        (problem: BerthError) => problemAnswer(problem, { requestId, prefix: addresses.ssh(), log: lines }),
      ),
    enter({ payer }) {
      if (places.heldBy(payer) >= limits.apiAtOnce) {
        meters.refusals.apiAtOnce++;
        const message = `There are already ${limits.apiAtOnce} calls in progress, which is the limit.`;
        throw new BerthError({
          code: 'rate_limited',
          message,
          fix: 'Wait for one to finish.',
          data: { retryAfter: 1 },
        });
      }
      return places.take(payer);
    },
    async close() {
      closed = true;
      const all = (): Promise<unknown> => Promise.all([...running.values()].map(({ done }) => done));
      for (const [ender, { endless }] of running) if (endless) ender.abort(stopping);
      await Promise.race([all(), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      for (const ender of running.keys()) ender.abort(stopping);
      await all();
    },
  };
}
