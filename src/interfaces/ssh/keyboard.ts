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
  let wake: (() => void) | undefined;
  let running: AbortController | undefined;

  let redirectTarget: Writable | undefined;

  const end = (): void => {
    ended = true;
    wake?.();
  };
  stopping.addEventListener('abort', end, { signal });
  signal.addEventListener('abort', () => running?.abort());
  input.on('close', end).on('data', (chunk: Buffer) => {
    if (redirectTarget) return;
    typed += chunk.toString('latin1');
    if (running && !wake && chunk.includes(CTRL_C)) {
      typed = typed.slice(typed.lastIndexOf(CTRL_C) + 1);
      running.abort();
    }
    if (typed.length > TYPE_AHEAD_BYTES) input.pause();
    wake?.();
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
          wake = resolve;
        });
        wake = undefined;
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
      running = new AbortController();
      if (signal.aborted) running.abort();
      try {
        return await task(running.signal);
      } finally {
        running = undefined;
      }
    },
  };
}
