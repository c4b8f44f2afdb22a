import { finished } from 'node:stream/promises';
import type { CallerStreams } from '../../commands/framework/command.js';
import { errorCode } from '../../lib/errors.js';
import type { Keyboard } from './keyboard.js';
import type { SshSession } from './session.js';

/**
 * The client's environment variables that are passed to the process. LANG is left out, because the client's locale is
 * unlikely to be installed in the machine.
 */
const FORWARDED_VARIABLES = ['COLORTERM', 'GIT_PROTOCOL', 'TZ'];

/** Connects a session's streams to a process in a machine. With `noInput`, the process gets no standard input. */
export function createProcessStreams(
  session: SshSession,
  { keyboard, noInput }: { keyboard?: Keyboard; noInput?: boolean },
): CallerStreams {
  const { pty, input } = session;
  return {
    request: {
      env: Object.fromEntries([...session.env].filter(([name]) => FORWARDED_VARIABLES.includes(name))),
      pty: pty && { term: pty.term || 'xterm', cols: pty.columns, rows: pty.rows, modes: pty.modes },
    },
    async attach(process, signal) {
      const outputs = (['stdout', 'stderr'] as const).map((name) =>
        process[name].pipe(session.writable(name), { end: false }),
      );
      const restoreKeyboard = keyboard?.redirect(process.stdin);
      if (noInput) process.stdin.end();
      else if (!keyboard) input.pipe(process.stdin);
      session.events.onSignal = process.signal;
      session.events.onResize = () => pty && process.resize(pty.columns, pty.rows);
      session.events.onResize();
      try {
        const status = await process.wait(signal);
        if (errorCode(signal.reason) === 'revoked') throw signal.reason;
        return status;
      } finally {
        restoreKeyboard?.();
        if (!keyboard && !noInput) input.unpipe(process.stdin);
        session.events.onSignal = undefined;
        session.events.onResize = undefined;
        await Promise.all(outputs.map((output) => finished(output.end())));
      }
    },
  };
}
