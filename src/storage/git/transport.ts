import { type Duplex, type Readable, Transform, type Writable } from 'node:stream';
import { eachLine } from '../../lib/async/streams.js';
import { signalProcess, ToolError, waitForSuccess } from '../../lib/process/child-process.js';
import { printable } from '../../lib/text/strings.js';
import type { Git } from './git.js';
import { createHookParser, type HookMessage, MAX_HOOK_LINE } from './hook-messages.js';

/** How long git may keep running after its client has disconnected. */
const ABANDON_GRACE_MS = 3000;
const MAX_ADVERTISEMENT_BUFFER_BYTES = 4096;

/** The client's side of a push or a fetch. The streams are left open afterwards. */
export interface GitClient {
  input: Readable;
  output: Writable;
  /** The client's `GIT_PROTOCOL`. */
  protocol?: string;
  /** Aborts when the client disconnects. */
  signal: AbortSignal;
}

export interface HookCall extends HookMessage {
  /** Bytes received from the client so far. */
  received: number;
  /** Prints a line to the user who is pushing. */
  progress(line: string): void;
}

export interface TransferResult {
  /** Git's error output, if it failed. */
  failure: string | undefined;
  received: number;
  /** True if the client sent more than `maxBytes`, so the transfer was stopped. */
  overflowed: boolean;
}

interface TransferOptions {
  git: Git;
  repository: string;
  service: 'receive-pack' | 'upload-pack';
  client: GitClient;
  maxBytes: number;
  maxUpdates?: number;
  /** Resolves to whether the hook succeeds. It must not reject. */
  onHook?: (call: HookCall) => Promise<boolean>;
}

/**
 * Calls `onHook` for each hook that git runs, and sends back its output and exit status. The hooks reach the server
 * through the `hooks/relay` script.
 */
async function answerHooks(socket: Duplex, options: TransferOptions, received: () => number): Promise<void> {
  socket.on('error', () => {});
  const progress = (line: string): void => void socket.write(`say ${printable(line)}\n`);
  const read = createHookParser(options.maxUpdates ?? 0);
  let answered: Promise<unknown> = Promise.resolve();
  // Readline is unsuitable, because it also splits at carriage returns, which would let a ref's name forge a message.
  eachLine(socket, MAX_HOOK_LINE, (line) => {
    const message = read(line);
    if (!message) return;
    answered = answered.then(async () => {
      const succeeded = await options.onHook?.({ ...message, received: received(), progress });
      socket.write(`exit ${succeeded ? 0 : 1}\n`);
    });
  });
  await new Promise((resolve) => socket.once('end', resolve).once('close', resolve));
  await answered;
}

/**
 * Buffers git's initial list of refs, so that it is sent in one write with the flush packet that ends it. A client that
 * uses another hash algorithm gives up as soon as it sees the list. If the two were separate, it would close the
 * channel before it could be told what is wrong.
 */
function coalesceAdvertisement(): Transform {
  let buffered: Buffer | undefined = Buffer.alloc(0);
  return new Transform({
    transform(chunk: Buffer, _, done) {
      const all = buffered ? Buffer.concat([buffered, chunk]) : chunk;
      buffered =
        buffered && all.length < MAX_ADVERTISEMENT_BUFFER_BYTES && all.toString('latin1', all.length - 4) !== '0000'
          ? all
          : undefined;
      done(null, buffered ? undefined : all);
    },
    flush: (done) => done(null, buffered),
  });
}

/** Connects a client to `git receive-pack` or `upload-pack`. Resolves once git and any hook's work have ended. */
export async function runGitTransfer(options: TransferOptions): Promise<TransferResult> {
  const { git, repository, service, client, maxBytes } = options;
  client.signal.throwIfAborted();
  const protocol = /^version=[012]$/.test(client.protocol ?? '') ? client.protocol : undefined;
  const child = git.serve(repository, service, { env: protocol ? { GIT_PROTOCOL: protocol } : {} });
  const done = waitForSuccess(child);
  const output = child.stdout.pipe(coalesceAdvertisement());
  const sent = new Promise((resolve) => output.once('end', resolve));
  let received = 0;
  let killTimer: NodeJS.Timeout | undefined;

  // Close git's input instead of killing it, so that git can delete the objects that it has received so far.
  const cutOff = (): void => {
    client.input.unpipe(child.stdin);
    child.stdin.end();
    output.unpipe(client.output).resume();
  };
  const countBytes = (chunk: Buffer): void => {
    received += chunk.length;
    if (received > maxBytes) cutOff();
  };
  const abandon = (): void => {
    cutOff();
    killTimer = setTimeout(() => child.pid && signalProcess(-child.pid, 'SIGTERM'), ABANDON_GRACE_MS);
  };

  client.input.pipe(child.stdin);
  client.input.on('data', countBytes);
  output.pipe(client.output, { end: false });
  client.signal.addEventListener('abort', abandon);
  // Ignore errors here. The socket breaks if git is killed while a hook is waiting, and git's exit status reports that.
  const hooks = answerHooks(child.stdio[3] as Duplex, options, () => received).catch(() => {});

  let failure: string | undefined;
  try {
    await Promise.all([done.catch((error: unknown) => error instanceof ToolError || Promise.reject(error)), sent]);
    await done;
  } catch (error) {
    if (!(error instanceof ToolError)) throw error;
    failure = error.stderr.trim();
  } finally {
    clearTimeout(killTimer);
    client.signal.removeEventListener('abort', abandon);
    client.input.off('data', countBytes).unpipe(child.stdin);
  }
  await hooks;
  return { failure, received, overflowed: received > maxBytes };
}
