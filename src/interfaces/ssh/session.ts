import { type Duplex, PassThrough, type Readable, Writable } from 'node:stream';
import type { Connection, ServerChannel, Session as Ssh2Session, TerminalModes } from 'ssh2';
import { enforceChannelWindow } from '../../lib/ssh/ssh-channel.js';
import { printable } from '../../lib/text/strings.js';
import { type ChannelOutput, createChannelOutput, type OutputStreamName } from './channel-output.js';

const MAX_VARIABLES = 32;
const MAX_VARIABLE_LENGTH = 1000;

export interface Pty {
  term: string;
  columns: number;
  rows: number;
  modes: TerminalModes;
}

/** One command, shell or subsystem on an SSH connection. */
export interface SshSession extends ChannelOutput {
  /** The command to run. If both this and `subsystem` are undefined, the client asked for a shell. */
  command: string | undefined;
  subsystem: string | undefined;
  /**
   * Callbacks for the client's window resizes and signals. The line editor or process that currently has the terminal
   * sets them.
   */
  events: { onResize?: () => void; onSignal?: (name: string) => void };
  env: Map<string, string>;
  pty: Pty | undefined;
  input: Readable;
  /** Aborts when the client disconnects. */
  signal: AbortSignal;
  /** Aborts when the server is stopping. Work that will finish soon may continue. */
  stopping: AbortSignal;
  /** Writes lines, with control characters escaped. */
  print(stream: OutputStreamName, lines: string[]): Promise<void>;
  /** Returns a stream to pipe into. End it and wait for it to finish before the session ends. */
  writable(stream: OutputStreamName): Writable;
}

interface Options {
  request: Ssh2Session;
  connection: Connection;
  socket: Duplex;
  disconnected: AbortSignal;
  stopping: AbortSignal;
  /** Resolves to the exit status. It must not reject. */
  run(session: SshSession): Promise<number>;
}

function terminalSize({ cols, rows }: { cols: number; rows: number }): Pick<Pty, 'columns' | 'rows'> {
  // A client with no real terminal reports zero.
  return { columns: Math.min(cols || 80, 1000), rows: Math.min(rows || 24, 1000) };
}

/**
 * Records the environment and terminal that a client requests for a session, and then runs its command, shell or
 * subsystem. When that ends, the client is sent the remaining output, the exit status, EOF and close, in that order.
 */
export function serveSession({ request, connection, socket, disconnected, stopping, run }: Options): void {
  const closed = new AbortController();
  const env = new Map<string, string>();
  const close = (): void => {
    disconnected.removeEventListener('abort', close);
    closed.abort();
  };
  const events: SshSession['events'] = {};
  let pty: Pty | undefined;

  async function start(channel: ServerChannel | undefined, command?: string, subsystem?: string): Promise<void> {
    if (!channel) return;
    enforceChannelWindow(channel);
    const { signal } = closed;
    const output = createChannelOutput({ channel, connection, socket, closed: signal });
    // Destroying an ssh2 channel closes it immediately, so readers get a separate stream that they can safely destroy.
    const input = channel.pipe(new PassThrough()).on('error', () => {});
    channel.on('error', close).stderr.on('error', close);
    signal.addEventListener('abort', () => input.destroy());

    const print = (stream: OutputStreamName, lines: string[]): Promise<void> =>
      output.write(pty ? 'stdout' : stream, lines.map((line) => printable(line) + (pty ? '\r\n' : '\n')).join(''));
    const writable = (stream: OutputStreamName): Writable =>
      new Writable({ write: (chunk: Buffer, _, done) => void output.write(stream, chunk).then(() => done()) });

    const status = await run({
      ...output,
      command,
      subsystem,
      events,
      env,
      pty,
      input,
      signal,
      stopping,
      print,
      writable,
    });
    await output.drained();
    if (!signal.aborted) {
      channel.exit(status);
      channel.end();
    }
    channel.unpipe(input).resume();
    close();
  }

  disconnected.addEventListener('abort', close);
  request.on('close', close);
  // `accept` is undefined in these handlers if the client did not ask for a reply.
  request.on('env', (accept, _, { key, val }) => {
    if (env.size < MAX_VARIABLES && key.length + val.length <= MAX_VARIABLE_LENGTH) env.set(key, val);
    accept?.();
  });
  request.on('pty', (accept, _, info) => {
    pty = { term: (info as { term?: string }).term ?? '', modes: info.modes, ...terminalSize(info) };
    accept?.();
  });
  request.on('window-change', (accept, _, info) => {
    if (pty) Object.assign(pty, terminalSize(info));
    events.onResize?.();
    accept?.();
  });
  request.on('signal', (accept, _, { name }) => {
    events.onSignal?.(name);
    accept?.();
  });
  request.on('exec', (accept, _, { command }) => start(accept(), command).catch(() => socket.destroy()));
  request.on('shell', (accept) => start(accept()).catch(() => socket.destroy()));
  request.on('subsystem', (accept, _, { name }) =>
    start(accept() as ServerChannel, undefined, name).catch(() => socket.destroy()),
  );
}
