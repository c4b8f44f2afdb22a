import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { quote } from 'shlex';
import { aborted } from '../lib/signals.js';
import { collect, eachLine, throttle } from '../lib/streams.js';
import type { Variables } from '../machines/environment.js';
import type { Guest } from '../machines/guest/guest.js';

const MAX_LINE_LENGTH = 2000;
const BYTES_A_SECOND = 1e6;

/**
 * Wraps a script so that its whole process group is killed when it exits. A leftover background process would otherwise
 * hold the output open.
 */
const IN_OWN_GROUP = (script: string): string =>
  `setsid bash --norc -ec ${quote(script)} 2>&1 & wait $! 2>/dev/null; status=$?; kill -KILL -- -$! 2>/dev/null; exit $status`;

/** Thrown when a script exits with a non-zero status. The message is the first line of its stderr, or the status. */
export class ScriptFailed extends Error {}

/**
 * Runs scripts in /app of one guest, until `signal` aborts. All output is controlled by the tenant, so it is untrusted.
 */
export interface Shell {
  /** Runs a script with the app's environment variables, and resolves to its exit status. */
  run(script: string, onLine: (line: string) => void): Promise<number>;
  /** Runs a script with `input` as its stdin. Throws `ScriptFailed` on a non-zero exit status. */
  feed(script: string, input: AsyncIterable<Buffer>): Promise<void>;
  /** Runs a script and yields its stdout. Throws `ScriptFailed` on a non-zero exit status. */
  read(script: string): AsyncGenerator<Buffer>;
}

export function shellIn(guest: Guest, env: Variables, signal: AbortSignal): Shell {
  async function start(script: string, variables: Variables = {}) {
    signal.throwIfAborted();
    const process = await guest.start({ command: `set -o pipefail; ${script}`, env: variables });
    const said = collect(process.stderr, 1000);
    const ended = process.wait(signal);
    async function succeeded(): Promise<void> {
      const status = await ended;
      signal.throwIfAborted();
      if (status !== 0) throw new ScriptFailed(said().trim().split('\n')[0] || `status ${status}`);
    }
    return { process, ended, succeeded };
  }

  return {
    async run(script, onLine) {
      const { process, ended } = await start(`. /.berth/scripts/in-app; ${IN_OWN_GROUP(script)}`, env);
      process.stdin.end();
      eachLine(process.stdout, MAX_LINE_LENGTH, (line) => signal.aborted || onLine(line));
      throttle(process.stdout, BYTES_A_SECOND);
      const status = await ended;
      signal.throwIfAborted();
      return status;
    },
    async feed(script, input) {
      const { process, ended, succeeded } = await start(script);
      const over = new AbortController();
      void ended.then(() => over.abort());
      process.stdout.resume();
      try {
        for await (const chunk of input) {
          if (over.signal.aborted) break;
          if (!process.stdin.write(chunk)) await once(process.stdin, 'drain', { signal: over.signal }).catch(() => {});
        }
      } catch (error) {
        process.close();
        throw error;
      }
      process.stdin.end();
      await succeeded();
    },
    async *read(script) {
      const { process, succeeded } = await start(script);
      // The reader gets a separate stream, so that stopping early does not destroy the SSH channel.
      const output = process.stdout.pipe(new PassThrough());
      void aborted(signal).then(() => output.end());
      process.stdin.end();
      try {
        yield* output;
        await succeeded();
      } finally {
        process.close();
      }
    },
  };
}
