import { setTimeout as sleep } from 'node:timers/promises';
import type { CommandContext } from '../../commands/framework/command.js';
import type { CommandExecutor } from '../../commands/framework/execute.js';
import type { Invocation } from '../../commands/framework/parse.js';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { InterfaceName } from '../../core/quotas/meters.js';
import { BerthError } from '../../lib/errors.js';
import { formatDuration } from '../../lib/text/units.js';
import { createKeyedCounter } from '../../lib/throttling/keyed-counter.js';
import { type CommandLogOptions, startCommandLogEntry } from '../../ops/monitoring/command-log.js';
import type { ApiRequester } from './authentication.js';
import { type ApiResponse, errorResponse } from './responses.js';

const MAX_LOG_LINES = 200;
const STOP_GRACE_MS = 10_000;

export interface CommandJob {
  client: ApiRequester;
  invocation: Invocation;
  /**
   * The interface that the command came through. Defaults to 'dashboard' if the caller has a browser session, and to
   * 'api' otherwise.
   */
  via?: InterfaceName;
  /** The id that identifies this call in the server's log. Defaults to a new id. */
  requestId?: string;
  /** An array that the command's progress lines are appended to. Only the latest MAX_LOG_LINES are kept. */
  log?: string[];
  /** Extra fields for the command's context, such as its input, a download target or an abort signal. */
  callOptions?: Partial<Omit<CommandContext, 'caller' | 'progress'>>;
  /** Disables the time limit, for a command that streams to a client for as long as it stays connected. */
  untimed?: boolean;
}

/**
 * Runs commands for the API, MCP and the dashboard. A command continues after its client disconnects, unless
 * `callOptions` has a signal.
 */
export interface CommandRunner {
  /** Resolves to the command's result. It rejects only with a `BerthError`. */
  attempt(job: CommandJob): Promise<unknown>;
  /** Like `attempt`, but resolves to an API response and never rejects. */
  run(job: CommandJob & { requestId: string }): Promise<ApiResponse>;
  /**
   * Takes one of the client's slots for concurrent calls, and returns a function that frees it. Throws if all are in
   * use. Hold the slot both while the request's body arrives and while the command runs.
   */
  acquire(client: ApiRequester): () => void;
  /**
   * Refuses new commands, and aborts the long-running ones at once. The others get a few seconds to finish before they
   * are aborted too.
   */
  close(): Promise<void>;
}

interface Options extends CommandLogOptions {
  execute: CommandExecutor;
  addresses: Addresses;
  limits: Limits;
}

export function createCommandRunner(options: Options): CommandRunner {
  const { execute, addresses, limits, meters } = options;
  const running = new Map<AbortController, { done: Promise<unknown>; endless: boolean }>();
  const activeCalls = createKeyedCounter();
  const stopping = new BerthError({
    code: 'stopping',
    message: 'The server is stopping.',
    fix: 'Try again in a moment.',
  });
  let closed = false;

  async function perform(
    { client, invocation, via, requestId, log: lines = [], callOptions, untimed }: CommandJob,
    controller: AbortController,
  ): Promise<unknown> {
    const entry = startCommandLogEntry(options, {
      via: via ?? (client.caller.session ? 'dashboard' : 'api'),
      requestId,
    });
    entry.command = invocation.command.name;
    const caller = entry.setCaller(client.caller);
    const message = `The command ran for ${formatDuration(limits.apiTime)}, which is the limit.`;
    const tooLong = new BerthError({
      code: 'timeout',
      message,
      fix: 'Start long work in the background, with setsid or tmux.',
    });
    const timer = untimed ? undefined : setTimeout(() => controller.abort(tooLong), limits.apiTime * 1000);
    const watch = await client.watch();
    const signal = AbortSignal.any([
      controller.signal,
      watch.signal,
      ...(callOptions?.signal ? [callOptions.signal] : []),
    ]);
    const progress = (line: string): void => void (lines.push(line) > MAX_LOG_LINES && lines.shift());
    try {
      if (closed) throw stopping;
      watch.signal.throwIfAborted();
      const result = await execute(invocation, { ...callOptions, caller, progress, signal });
      // A command that runs a program in a machine returns an exit status even if it was aborted. Throw the abort
      // reason instead, so that the client does not mistake that status for the program's own.
      if (invocation.command.longRunning) signal.throwIfAborted();
      return result;
    } catch (error) {
      throw entry.fail(error);
    } finally {
      clearTimeout(timer);
      watch.release();
      entry.end();
    }
  }

  function attempt(job: CommandJob): Promise<unknown> {
    const controller = new AbortController();
    const result = perform(job, controller).finally(() => running.delete(controller));
    running.set(controller, { done: result.catch(() => {}), endless: job.invocation.command.longRunning === true });
    return result;
  }

  return {
    attempt,
    run: ({ requestId, log: lines = [], ...job }) =>
      attempt({ ...job, requestId, log: lines }).then(
        (result) => ({ status: 200, body: result ?? null }),
        (problem: BerthError) => errorResponse(problem, { requestId, prefix: addresses.ssh(), log: lines }),
      ),
    acquire({ payer }) {
      if (activeCalls.count(payer) >= limits.apiAtOnce) {
        meters.refusals.apiAtOnce++;
        const message = `There are already ${limits.apiAtOnce} calls in progress, which is the limit.`;
        throw new BerthError({
          code: 'rate_limited',
          message,
          fix: 'Wait for one to finish.',
          data: { retryAfter: 1 },
        });
      }
      return activeCalls.acquire(payer);
    },
    async close() {
      closed = true;
      const allDone = (): Promise<unknown> => Promise.all([...running.values()].map(({ done }) => done));
      for (const [controller, { endless }] of running) if (endless) controller.abort(stopping);
      await Promise.race([allDone(), sleep(STOP_GRACE_MS, undefined, { ref: false })]);
      for (const controller of running.keys()) controller.abort(stopping);
      await allDone();
    },
  };
}
