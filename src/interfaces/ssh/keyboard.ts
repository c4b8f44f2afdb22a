import type { Writable } from 'node:stream';
import type { SshSession } from './session.js';

const CTRL_C = '\x03';
const TYPE_AHEAD_BYTES = 65_536;

/** Matches one key: an escape sequence, a control character or a run of text. CRLF counts as one key. */
// biome-ignore lint/suspicious/noControlCharactersInRegex: keys are control characters
const KEY = /^(?:\x1b(?:\[[\x20-\x3f]{0,16}.|O.|[^[O])|\r\n|[\0-\x1a\x1c-\x1f\x7f]|[^\0-\x1f\x7f]+)/s;
// biome-ignore lint/suspicious/noControlCharactersInRegex: keys are control characters
const UNFINISHED_ESCAPE = /^\x1b(?:\[[\x20-\x3f]{0,16}|O)?$/;

/**
 * Reads keystrokes from a terminal. Keys pressed while a command runs are buffered for the next reader, as in a shell.
 */
export interface Keyboard {
  /** Resolves to the bytes of the next key, or to undefined when input has ended or the server is stopping. */
  next(): Promise<Buffer | undefined>;
  /** Sends every key, including Ctrl-C, to another program's input until the returned function is called. */
  redirect(to: Writable): () => void;
  /** Runs `task` with a signal that Ctrl-C aborts. */
  interruptible<T>(task: (signal: AbortSignal) => Promise<T>): Promise<T>;
}

export function createKeyboard({ input, signal, stopping }: SshSession): Keyboard {
  /** Unread input, decoded as Latin-1 so that each byte is one character. */
  let typed = '';
  let ended = false;
  let wakeReader: (() => void) | undefined;
  let runningTask: AbortController | undefined;

  let redirectTarget: Writable | undefined;

  const end = (): void => {
    ended = true;
    wakeReader?.();
  };
  stopping.addEventListener('abort', end, { signal });
  signal.addEventListener('abort', () => runningTask?.abort());
  input.on('close', end).on('data', (chunk: Buffer) => {
    if (redirectTarget) return;
    typed += chunk.toString('latin1');
    // Ctrl-C interrupts the running task and discards what was typed before it, unless the task is itself waiting for a
    // key.
    if (runningTask && !wakeReader && chunk.includes(CTRL_C)) {
      typed = typed.slice(typed.lastIndexOf(CTRL_C) + 1);
      runningTask.abort();
    }
    if (typed.length > TYPE_AHEAD_BYTES) input.pause();
    wakeReader?.();
  });

  return {
    async next() {
      while (!signal.aborted && !stopping.aborted) {
        const key = UNFINISHED_ESCAPE.test(typed) ? undefined : KEY.exec(typed)?.[0];
        if (key) {
          typed = typed.slice(key.length);
          return Buffer.from(key, 'latin1');
        }
        if (ended) break;
        input.resume();
        await new Promise<void>((resolve) => {
          wakeReader = resolve;
        });
        wakeReader = undefined;
      }
      return undefined;
    },
    redirect(to) {
      redirectTarget = to;
      if (typed) to.write(Buffer.from(typed, 'latin1'));
      typed = '';
      input.pipe(to);
      return () => {
        redirectTarget = undefined;
        input.unpipe(to).resume();
      };
    },
    async interruptible(task) {
      runningTask = new AbortController();
      if (signal.aborted) runningTask.abort();
      try {
        return await task(runningTask.signal);
      } finally {
        runningTask = undefined;
      }
    },
  };
}
