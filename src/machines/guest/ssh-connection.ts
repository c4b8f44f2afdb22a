import type { Duplex, Readable, Writable } from 'node:stream';
import ssh2, { type Client, type ClientChannel, type PseudoTtyOptions } from 'ssh2';
import { whenAborted } from '../../lib/async/abort-signals.js';
import { randomName } from '../../lib/fs/files.js';
import { signalNumber } from '../../lib/process/child-process.js';
import { channelStream, enforceChannelWindow } from '../../lib/ssh/ssh-channel.js';
import type { KeyPair } from '../../lib/ssh/ssh-keys.js';

const HANDSHAKE_TIMEOUT_MS = 120_000;
const SIGNAL_TIMEOUT_MS = 10_000;
/** The status that ssh itself exits with when the connection is lost. */
const CONNECTION_LOST_STATUS = 255;

export interface ProcessRequest {
  /** A command for the user's shell. With neither this nor `subsystem`, a login shell is started. */
  command?: string;
  subsystem?: string;
  env?: Record<string, string>;
  pty?: PseudoTtyOptions;
}

/** A process in a guest, which runs over one SSH channel. */
export interface GuestProcess {
  stdin: Writable;
  stdout: Readable;
  stderr: Readable;
  resize(columns: number, rows: number): void;
  signal(name: string): void;
  /** Hangs up, as closing a terminal does. */
  close(): void;
  /**
   * Resolves to the exit status once stdout and stderr have been read to the end. If a Unix signal killed the process,
   * the status is 128 plus that signal's number. If `signal` aborts, the channel is closed, as with `close`.
   */
  wait(signal: AbortSignal): Promise<number>;
}

/** One SSH connection to a guest's sshd. */
export interface GuestConnection {
  start(request: ProcessRequest): Promise<GuestProcess>;
  /** Connects to a port on the guest's loopback. */
  dial(port: number): Promise<Duplex>;
  /** Listens on a port of the guest's loopback, and passes each connection to `serve` (SSH remote forwarding). */
  openTunnel(port: number, serve: (accept: () => Duplex, reject: () => void) => void): Promise<void>;
  closed: Promise<void>;
}

function toGuestProcess(channel: ClientChannel, signal: GuestProcess['signal']): GuestProcess {
  let status = CONNECTION_LOST_STATUS;
  enforceChannelWindow(channel);
  channel.on('exit', (code: number | null, cause?: string) => {
    status = code === null ? 128 + signalNumber(cause ?? '') : code & 0xff;
  });
  channel.on('error', () => {});
  const ends = [channel, channel.stderr].map((stream) => new Promise((resolve) => stream.once('close', resolve)));
  const close = (): void => {
    channel.close();
    for (const stream of [channel, channel.stderr]) stream.unpipe().resume();
  };
  return {
    close,
    stdin: channel,
    stdout: channel,
    stderr: channel.stderr,
    resize: (columns, rows) => void channel.setWindow(rows, columns, 0, 0),
    signal,
    async wait(hangUp) {
      await Promise.race([Promise.all(ends), whenAborted(hangUp)]);
      close();
      return status;
    },
  };
}

/**
 * Returns a function that sends Unix signals, one at a time, to the guest command whose BERTH_SESSION variable is `id`.
 */
function createSignalSender(client: Client, id: string): GuestProcess['signal'] {
  const pending = new Set<string>();
  let last = Promise.resolve();
  async function send(name: string): Promise<void> {
    pending.delete(name);
    const helper = await start(client, { command: `/.berth/bin/sh /.berth/scripts/signal ${id} ${name}` });
    for (const output of [helper.stdout, helper.stderr]) output.resume();
    await helper.wait(AbortSignal.timeout(SIGNAL_TIMEOUT_MS));
  }
  return (name) => {
    if (signalNumber(`SIG${name}`) === 0 || pending.has(name)) return;
    pending.add(name);
    // Errors are ignored: if the connection is lost, so is the command.
    last = last.then(() => send(name)).catch(() => {});
  };
}

function start(client: Client, { command, subsystem, pty, ...request }: ProcessRequest): Promise<GuestProcess> {
  const id = randomName();
  const env = { ...request.env, BERTH_SESSION: id };
  return new Promise((resolve, reject) => {
    // The channel is wrapped immediately, because its exit status can arrive in the same packet as its opening.
    const onOpen = (error: Error | undefined, channel: ClientChannel): void =>
      error ? reject(error) : resolve(toGuestProcess(channel, createSignalSender(client, id)));
    if (subsystem) client.subsys(subsystem, onOpen);
    else if (command === undefined) client.shell(pty ?? false, { env }, onOpen);
    else client.exec(command, { env, pty }, onOpen);
  });
}

/** Connects to a guest's sshd as root over `socket`, and verifies its host key. */
export function openGuestConnection({
  socket,
  hostKey,
  clientKey,
}: {
  socket: Duplex;
  hostKey: KeyPair;
  clientKey: KeyPair;
}): Promise<GuestConnection> {
  const client = new ssh2.Client();
  const tunnels = new Map<number, Parameters<GuestConnection['openTunnel']>[1]>();
  const connection: GuestConnection = {
    start: (request) => start(client, request),
    dial: (port) =>
      new Promise((resolve, reject) => {
        client.forwardOut('127.0.0.1', 0, 'localhost', port, (error, channel) =>
          error ? reject(error) : resolve(channelStream(channel)),
        );
      }),
    openTunnel: (port, serve) =>
      new Promise((resolve, reject) => {
        tunnels.set(port, serve);
        client.forwardIn('127.0.0.1', port, (error) => (error ? reject(error) : resolve()));
      }),
    closed: new Promise((resolve) => socket.once('close', () => resolve())),
  };

  return new Promise((resolve, reject) => {
    client.on('tcp connection', ({ destPort }, accept, refuse) =>
      (tunnels.get(destPort) ?? refuse)(() => channelStream(accept()), refuse),
    );
    client.on('ready', () => resolve(connection));
    client.on('error', (error) => {
      reject(error);
      socket.destroy();
    });
    client.on('close', () => reject(new Error("the guest's sshd hung up")));
    client.connect({
      sock: socket,
      username: 'root',
      privateKey: clientKey.private,
      authHandler: ['publickey'],
      hostVerifier: (key: Buffer) => key.toString('base64') === hostKey.public.split(' ')[1],
      readyTimeout: HANDSHAKE_TIMEOUT_MS,
      // Compression is off, because a guest could send a decompression bomb.
      algorithms: { compress: ['none'] },
    });
  });
}
