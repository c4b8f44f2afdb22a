import { type Completer, createInterface } from 'node:readline';
import { PassThrough, Writable } from 'node:stream';
import { StringDecoder } from 'node:string_decoder';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import type { Keyboard } from './keyboard.js';
import type { SshSession } from './session.js';

/** The length of a line is limited because every keystroke can redraw all of it. */
const MAX_LINE_LENGTH = 4096;
const HISTORY_LINES = 200;

export interface LineEditorOptions {
  prompt: string;
  /** Earlier lines, newest first. The entered line is added to this array. */
  history?: string[];
  completer?: Completer;
}

/** Reads one line with editing. Resolves to '' after Ctrl-C, and to undefined after Ctrl-D or when input ends. */
export async function editLine(
  session: SshSession,
  keyboard: Keyboard,
  options: LineEditorOptions,
): Promise<string | undefined> {
  // readline disables editing if TERM is 'dumb'. It reads the server's own TERM, which says nothing about the client's
  // terminal.
  if (process.env.TERM === 'dumb') delete process.env.TERM;
  const pty = session.pty ?? { columns: 80 };
  const input = new PassThrough();
  const screen = new Writable({
    write(chunk: Buffer, _, done) {
      void session.write('stdout', chunk.toString().replace(/\r?\n/g, '\r\n'));
      done();
    },
  });
  const output = Object.assign(screen, { columns: pty.columns });
  const editor = createInterface({ input, output, terminal: true, historySize: HISTORY_LINES, ...options });
  const decoder = new StringDecoder();
  let outcome: { line: string | undefined } | undefined;
  let overflowed = false;

  const finish = (line: string | undefined, echo: string): void => {
    if (!outcome) output.write(echo);
    outcome ??= { line };
  };
  editor.on('line', (line) =>
    overflowed ? finish('', `A line typed here can have at most ${MAX_LINE_LENGTH} characters.\n`) : finish(line, ''),
  );
  editor.on('close', () => finish(undefined, '\n'));
  editor.on('SIGINT', () => {
    editor.write(null, { ctrl: true, name: 'e' });
    finish('', '^C\n');
  });
  // With no listener, readline would suspend the whole server on Ctrl-Z.
  editor.on('SIGTSTP', () => {});
  session.events.onResize = () => {
    output.columns = pty.columns;
    output.emit('resize');
  };

  editor.prompt();
  while (!outcome) {
    const key = await keyboard.next();
    if (!key) break;
    const isText = (key[0] ?? 0) >= 0x20 && key[0] !== 0x7f;
    // Ctrl-Y (0x19) pastes deleted text, so it has to respect the length limit just as typed text does.
    if ((isText || key[0] === 0x19) && editor.line.length + key.length > MAX_LINE_LENGTH) overflowed = true;
    else if (isText) editor.write(decoder.write(key).replace(/\p{Cc}/gu, ''));
    else input.emit('data', key.toString() === '\r\n' ? '\r' : key);
    if (editor.line === '') overflowed &&= isText;
    await Promise.all([session.drained(), yieldTurn()]);
  }
  session.events.onResize = undefined;
  editor.close();
  return outcome?.line;
}
