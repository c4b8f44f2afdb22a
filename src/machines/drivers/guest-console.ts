import { EventEmitter } from 'node:events';
import { whenAborted } from '../../lib/async/abort-signals.js';
import { eachLine, throttle } from '../../lib/async/streams.js';
import type { DriverInstance } from './driver.js';

const MAX_BUFFERED_LINES = 1000;
const MAX_LINE_LENGTH = 1000;
/** The console is read no faster than this, so a guest that floods it blocks instead of using the server's CPU. */
const MAX_BYTES_PER_SECOND = 256_000;

/**
 * Lines that users are not shown: messages from the guest scripts and sshd to the server, and the kernel's warning that
 * a microVM has no PCI bus.
 */
const HIDDEN_LINE =
  /^(berth: (waiting|renamed|synced)|debug\d: .*|.*Server listening on .*|Received signal 15.*|.*PCI: Fatal: No config space.*|)$/;

export interface ConsoleLine {
  at: string;
  line: string;
}

/** A guest's console, which carries Berth's commands to the guest and buffers its recent output. */
export interface GuestConsole {
  /** The most recent lines, oldest first. */
  lines: ConsoleLine[];
  events: EventEmitter<{ line: [] }>;
  ended: Promise<unknown>;
  send(...lines: string[]): void;
  /** Resolves at the next line that contains `text`. It rejects if the machine ends first. */
  expect(text: string, signal: AbortSignal): Promise<void>;
}

export function openConsole({
  console: { input, output },
  ended,
}: Pick<DriverInstance, 'console' | 'ended'>): GuestConsole {
  const lines: ConsoleLine[] = [];
  const events = new EventEmitter<{ line: [] }>().setMaxListeners(0);
  const watchers = new Set<(line: string) => void>();

  function handleLine(line: string): void {
    for (const watch of watchers) watch(line);
    if (HIDDEN_LINE.test(line)) return;
    const entry = { at: new Date().toISOString(), line };
    if (lines.push(entry) > MAX_BUFFERED_LINES) lines.shift();
    events.emit('line');
  }

  eachLine(output, MAX_LINE_LENGTH, (line) => handleLine(line.trimEnd()));
  throttle(output, MAX_BYTES_PER_SECOND);

  return {
    lines,
    events,
    ended,
    send: (...commands) => void input.write(`${commands.join('\n')}\n`),
    expect: (text, signal) =>
      new Promise((resolve, reject) => {
        const settle = (error?: unknown): void => {
          watchers.delete(watch);
          signal.removeEventListener('abort', abort);
          if (error) reject(error);
          else resolve();
        };
        const watch = (line: string): void => (line.includes(text) ? settle() : undefined);
        const abort = (): void => settle(signal.reason);
        if (signal.aborted) return abort();
        watchers.add(watch);
        signal.addEventListener('abort', abort);
        void ended.then((failure) => settle(new Error(failure ?? 'the machine ended')));
      }),
  };
}

/**
 * Yields the last `count` lines of the console. With a signal, it also yields new lines until the signal aborts or the
 * machine exits. A reader that falls more than MAX_BUFFERED_LINES behind misses lines.
 */
export async function* followConsole(
  { lines, events, ended }: GuestConsole,
  count: number,
  signal?: AbortSignal,
): AsyncGenerator<ConsoleLine> {
  let wake = (): void => {};
  let finished = !signal;
  let last = lines.at(-count - 1);
  const onLine = (): void => wake();
  void Promise.race([ended, signal && whenAborted(signal)]).then(() => {
    finished = true;
    wake();
  });
  events.on('line', onLine);
  try {
    for (;;) {
      const next = lines[last ? lines.lastIndexOf(last) + 1 : 0];
      if (next && !signal?.aborted) {
        last = next;
        yield next;
      } else if (finished) return;
      else {
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
    }
  } finally {
    events.off('line', onLine);
  }
}
