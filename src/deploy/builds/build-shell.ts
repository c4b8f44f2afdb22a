import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { quote } from 'shlex';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import { whenAborted } from '../../lib/async/abort-signals.js';
import { collectText, eachLine, throttle } from '../../lib/async/streams.js';
import type { Guest } from '../../machines/index.js';

const MAX_LINE_LENGTH = 2000;
const MAX_OUTPUT_BYTES_PER_SECOND = 1e6;

/**
 * Wraps a script so that its whole process group is killed when it exits. Otherwise a leftover background process would
 * keep stdout open, and the command would never appear to finish.
 */
const inOwnProcessGroup = (script: string): string =>
  `setsid bash --norc -ec ${quote(script)} 2>&1 & wait $! 2>/dev/null; status=$?; kill -KILL -- -$! 2>/dev/null; exit $status`;

/** Thrown when a script exits with a non-zero status. The message is the first line of its stderr, or the status. */
export class ScriptFailed extends Error {}

/**
 * Runs scripts in a build machine, until `signal` aborts. The tenant controls all of their output, so it must not be
 * trusted.
 */
export interface BuildShell {
  /** Runs a script with the app's environment variables, and resolves to its exit status. */
  run(script: string, onLine: (line: string) => void): Promise<number>;
  /** Runs a script with `input` as its stdin. Throws `ScriptFailed` on a non-zero exit status. */
  feed(script: string, input: AsyncIterable<Buffer>): Promise<void>;
  /** Runs a script and yields its stdout. Throws `ScriptFailed` on a non-zero exit status. */
  read(script: string): AsyncGenerator<Buffer>;
}

export function createBuildShell(guest: Guest, env: EnvVariables, signal: AbortSignal): BuildShell {
  async function start(script: string, variables: EnvVariables = {}) {
    signal.throwIfAborted();
    const process = await guest.start({ command: `set -o pipefail; ${script}`, env: variables });
    const stderrText = collectText(process.stderr, 1000);
    const ended = process.wait(signal);
    async function assertSucceeded(): Promise<void> {
      const status = await ended;
      signal.throwIfAborted();
      if (status !== 0) throw new ScriptFailed(stderrText().trim().split('\n')[0] || `status ${status}`);
    }
    return { process, ended, succeeded: assertSucceeded };
  }

  return {
    async run(script, onLine) {
      const { process, ended } = await start(`. /.berth/scripts/in-app; ${inOwnProcessGroup(script)}`, env);
      process.stdin.end();
      eachLine(process.stdout, MAX_LINE_LENGTH, (line) => signal.aborted || onLine(line));
      throttle(process.stdout, MAX_OUTPUT_BYTES_PER_SECOND);
      const status = await ended;
      signal.throwIfAborted();
      return status;
    },
    async feed(script, input) {
      const { process, ended, succeeded: assertSucceeded } = await start(script);
      const exited = new AbortController();
      void ended.then(() => exited.abort());
      process.stdout.resume();
      try {
        for await (const chunk of input) {
          if (exited.signal.aborted) break;
          if (!process.stdin.write(chunk))
            await once(process.stdin, 'drain', { signal: exited.signal }).catch(() => {});
        }
      } catch (error) {
        process.close();
        throw error;
      }
      process.stdin.end();
      await assertSucceeded();
    },
    async *read(script) {
      const { process, succeeded: assertSucceeded } = await start(script);
      // The reader gets a separate stream, so that stopping early does not destroy the SSH channel.
      const output = process.stdout.pipe(new PassThrough());
      void whenAborted(signal).then(() => output.end());
      process.stdin.end();
      try {
        yield* output;
        await assertSucceeded();
      } finally {
        process.close();
      }
    },
  };
}
