import { randomBytes } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { ifPresent, writeDurably } from '../../lib/fs/files.js';
import { generateKeyPair, type KeyPair } from '../../lib/ssh/ssh-keys.js';
import type { Driver, DriverInstance, MachineSpec } from '../drivers/driver.js';
import { type GuestConsole, openConsole } from '../drivers/guest-console.js';
import type { RuntimeState } from '../drivers/runtime-state.js';
import { type GuestConnection, openGuestConnection } from './ssh-connection.js';

const STOP_TIMEOUT_MS = 20_000;
const CONSOLE_COMMAND_TIMEOUT_MS = 10_000;
const RESPONSE_TIMEOUT_MS = 60_000;
const CLOCK_SYNC_MS = 300_000;
const RECONNECT_MS = 3000;
const LINES_SHOWN = 10;

/** The file in a machine's folder that holds its SSH host key. */
export const HOST_KEY_FILE = 'host-key.json';

/** A running machine, whatever its driver. */
export interface Guest
  extends Pick<GuestConnection, 'start' | 'dial' | 'openTunnel'>,
    Pick<DriverInstance, 'kill' | 'ended'> {
  console: GuestConsole;
  /** Changes the hostname. In a sandbox the change takes effect at the next start. */
  rename(name: string): Promise<void>;
  /**
   * Runs `task` with the disk flushed and the machine paused. If the driver cannot pause machines, `task` runs without
   * either step.
   */
  whileQuiesced<T>(task: () => Promise<T>): Promise<T>;
  /** Asks the guest to power off, and kills it if it does not. */
  stop(): Promise<void>;
  /**
   * Lets the machine survive a server restart, and saves the state that the next server process needs to adopt it. Call
   * this once.
   */
  detach(state: Pick<RuntimeState, 'terms' | 'label'>): Promise<void>;
  /**
   * If the machine is detached, disconnects from it, leaves it running for the next server process and returns true.
   * Otherwise does nothing and returns false.
   */
  handOver(): boolean;
}

/** The keys for the server's SSH connections to a guest. */
interface Keys {
  hostKey: KeyPair;
  clientKey: KeyPair;
}

interface BootOptions {
  driver: Driver;
  spec: MachineSpec;
  /** If true, the guest boots without starting the services that the machine's owner has set up. */
  idle?: boolean;
  timeoutSeconds: number;
  signal: AbortSignal;
}

/**
 * Loads or generates a machine's SSH host key. The server generates the key instead of the guest, so that even the
 * first connection can be verified. The key is stored outside the disk, so a copy of the machine gets a new one.
 */
async function loadHostKey(folder: string): Promise<KeyPair> {
  const path = join(folder, HOST_KEY_FILE);
  const stored = await ifPresent(readFile(path, 'utf8'));
  if (stored) return JSON.parse(stored) as KeyPair;
  const pair = generateKeyPair();
  await writeDurably(path, JSON.stringify(pair));
  return pair;
}

/** Sends a booting guest its settings over the console, and waits for its sshd to listen. */
async function sendSettings(
  instance: DriverInstance,
  console: GuestConsole,
  settings: Record<string, string>,
  signal: AbortSignal,
): Promise<void> {
  // A guest restored from a boot snapshot has already printed its prompt. An empty line makes it print the prompt
  // again.
  if (instance.restored) console.send('');
  await console.expect('berth: waiting', signal);
  const all = { ...settings, seed: randomBytes(64).toString('hex'), time: `${Date.now()}` };
  console.send(...Object.entries(all).map(([name, value]) => `${name} ${value.replaceAll('\n', '\\n')}`), 'go');
  await console.expect('Server listening on', signal);
}

/** Asks a machine to power off, and kills it if it does not. */
export async function powerOffInstance(
  machine: Pick<DriverInstance, 'console' | 'kill' | 'markStopping' | 'ended'>,
): Promise<void> {
  // A failure here is ignored. At worst, the next server process adopts the machine just as it exits.
  await machine.markStopping().catch(() => {});
  machine.console.input.write('\npoweroff\n');
  const timer = setTimeout(machine.kill, STOP_TIMEOUT_MS);
  await machine.ended;
  clearTimeout(timer);
}

function createGuest(
  instance: DriverInstance,
  keys: Keys,
  initiallyDetached: boolean,
): Guest & { getConnection(): Promise<GuestConnection> } {
  const console = openConsole(instance);
  let detached = initiallyDetached;
  const tunnels = new Map<number, Parameters<GuestConnection['openTunnel']>[1]>();
  let currentConnection: Promise<GuestConnection> | undefined;
  let reconnectTimer: NodeJS.Timeout | undefined;
  let latestSocket: Duplex | undefined;
  let hasEnded = false;

  async function connect(): Promise<GuestConnection> {
    const socket = await instance.dialSsh();
    latestSocket = socket;
    if (hasEnded) socket.destroy();
    return openGuestConnection({ socket, ...keys });
  }

  /**
   * Forgets an SSH connection that has closed or failed. If the guest has tunnels, this schedules a reconnect, because
   * they would otherwise stay down until something else needs the connection.
   */
  function dropConnection(): void {
    currentConnection = undefined;
    clearTimeout(reconnectTimer);
    if (!hasEnded && tunnels.size > 0)
      reconnectTimer = setTimeout(() => getConnection().catch(() => {}), RECONNECT_MS).unref();
  }

  /**
   * Returns the SSH connection, reconnecting if necessary. It can be lost at any time, because the tenant is root in
   * the guest and may kill sshd. The guest's supervisor then restarts sshd.
   */
  function getConnection(): Promise<GuestConnection> {
    currentConnection ??= connect().then(
      async (connection) => {
        void connection.closed.then(dropConnection);
        await Promise.allSettled([...tunnels].map(([port, serve]) => connection.openTunnel(port, serve)));
        return connection;
      },
      (error: unknown) => {
        dropConnection();
        throw error;
      },
    );
    return currentConnection;
  }

  /**
   * Runs an operation on the SSH connection with a timeout, because a guest may be frozen or hostile. `discard` cleans
   * up a result that arrives after the timeout.
   */
  async function withConnection<T>(
    operation: (link: GuestConnection) => Promise<T>,
    discard?: (late: T) => void,
  ): Promise<T> {
    try {
      return await unlessAborted(getConnection().then(operation), timeoutSignal(RESPONSE_TIMEOUT_MS), discard);
    } catch (error) {
      const message = `The machine does not answer (${errorMessage(error)}).`;
      throw new BerthError({ code: 'unreachable', message, fix: 'Try again, or restart it.' });
    }
  }

  const setClock = (): void => console.send(`time ${Date.now()}`);
  const clock = setInterval(setClock, CLOCK_SYNC_MS);
  void instance.ended.then(() => {
    hasEnded = true;
    // Close the socket here. If the guest was killed and is reached through a tap device, nothing closes the connection
    // from its side.
    latestSocket?.destroy();
    for (const timer of [clock, reconnectTimer]) clearTimeout(timer);
  });

  return {
    getConnection,
    start: (request) =>
      withConnection(
        (connection) => connection.start(request),
        (late) => late.close(),
      ),
    console,
    kill: instance.kill,
    ended: instance.ended,
    dial: (port) =>
      instance.dialDirect?.(port) ??
      withConnection(
        (connection) => connection.dial(port),
        (late) => late.destroy(),
      ),
    async openTunnel(port, serve) {
      await withConnection((connection) => connection.openTunnel(port, serve)).finally(() => tunnels.set(port, serve));
    },
    async rename(name) {
      console.send(`name ${name}`);
      // A guest that has broken its own supervisor keeps its old hostname, which affects nobody else.
      await console.expect('berth: renamed', AbortSignal.timeout(CONSOLE_COMMAND_TIMEOUT_MS)).catch(() => {});
    },
    async whileQuiesced(task) {
      if (!instance.setPaused) return task();
      console.send('sync');
      await console.expect('berth: synced', AbortSignal.timeout(STOP_TIMEOUT_MS)).catch(() => {});
      await instance.setPaused(true);
      try {
        return await task();
      } finally {
        await instance.setPaused(false);
        setClock();
      }
    },
    stop: () => powerOffInstance(instance),
    async detach(state) {
      await instance.detach({ ...state, clientKey: keys.clientKey });
      detached = true;
    },
    handOver() {
      if (detached) instance.handOver();
      return detached;
    },
  };
}

/**
 * Reconnects to a machine that a previous server process left running, without waiting for the guest to respond.
 * Resolves to undefined if there is no such machine.
 */
export async function findDetachedGuest(
  driver: Driver,
  spec: Parameters<Driver['find']>[0],
): Promise<{ guest: Guest; state: RuntimeState } | undefined> {
  const instance = await driver.find(spec);
  if (!instance) return undefined;
  const { state } = instance;
  // Resume the machine, in case the previous server process died while the machine was paused for a disk copy.
  instance.setPaused?.(false).catch(() => {});
  return {
    state,
    guest: createGuest(instance, { hostKey: await loadHostKey(spec.folder), clientKey: state.clientKey }, true),
  };
}

/** Starts a machine, and resolves once commands can run in it. If it rejects, nothing is left running. */
export async function bootGuest({ driver, spec, idle, timeoutSeconds, signal }: BootOptions): Promise<Guest> {
  const [hostKey, clientKey] = [await loadHostKey(spec.folder), generateKeyPair()];
  const instance = await driver.start(spec, signal);
  const guest = createGuest(instance, { hostKey, clientKey }, false);
  const { console } = guest;

  const bootController = new AbortController();
  const abortBoot = (): void => {
    bootController.abort(new Error(`it was not up after ${timeoutSeconds} seconds`));
    instance.kill();
  };
  const timer = setTimeout(abortBoot, timeoutSeconds * 1000);
  signal.addEventListener('abort', abortBoot);
  try {
    signal.throwIfAborted();
    const identity = { name: spec.hostname, id: spec.id.replaceAll('-', ''), ...(idle && { idle: 'yes' }) };
    const keys = { host_key: hostKey.private, host_public_key: hostKey.public, client_key: clientKey.public };
    await sendSettings(instance, console, { ...identity, ...keys }, bootController.signal);
    await guest.getConnection();
    return guest;
  } catch (error) {
    instance.kill();
    await instance.ended;
    signal.throwIfAborted();
    throw new BerthError({
      code: 'boot_failed',
      message: `The machine did not start: ${errorMessage(bootController.signal.reason ?? error)}.`,
      details:
        console.lines.length > 0
          ? ['The last lines on its console:', ...console.lines.slice(-LINES_SHOWN).map(({ line }) => `  ${line}`)]
          : [],
      fix: "Try again. If it keeps happening, the server's operator can run: berth doctor",
    });
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', abortBoot);
  }
}
