import { randomBytes } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Duplex } from 'node:stream';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { ifPresent, writeDurably } from '../../lib/files.js';
import { deadline, unlessAborted } from '../../lib/signals.js';
import { generateKeyPair, type KeyPair } from '../../lib/ssh-keys.js';
import type { Driver, Instance, MachineSpec } from '../drivers/driver.js';
import type { Note } from '../drivers/notes.js';
import { type GuestConsole, openConsole } from './console.js';
import { type Link, openLink } from './link.js';

const STOP_TIMEOUT_MS = 20_000;
const ORDER_TIMEOUT_MS = 10_000;
const ANSWER_TIMEOUT_MS = 60_000;
const CLOCK_CHECK_MS = 300_000;
const REDIAL_MS = 3000;
const LINES_SHOWN = 10;

/** The file in a machine's folder that holds its SSH host key. */
export const HOST_KEY = 'host-key.json';

/** A running machine, whatever its driver. */
export interface Guest extends Pick<Link, 'start' | 'dial' | 'offer'>, Pick<Instance, 'kill' | 'ended'> {
  console: GuestConsole;
  /** Changes the hostname. In a sandbox the change takes effect at the next start. */
  rename(name: string): Promise<void>;
  /** Runs `task` with the disk flushed and the machine paused, if the driver can pause it. */
  whileStill<T>(task: () => Promise<T>): Promise<T>;
  /** Asks the guest to power off, and kills it if it does not. */
  stop(): Promise<void>;
  /**
   * Detaches the machine, so that it survives a server restart, and saves the state that the next server needs to adopt
   * it. Call this once.
   */
  keep(note: Pick<Note, 'terms' | 'label'>): Promise<void>;
  /** Leaves the machine running for the next server if it is detached. Returns whether it was. */
  release(): boolean;
}

/** The keys for the server's SSH connections to a guest. */
interface Keys {
  hostKey: KeyPair;
  clientKey: KeyPair;
}

interface BootOptions {
  driver: Driver;
  spec: MachineSpec;
  /** If set, the guest starts none of its owner's services. */
  idle?: boolean;
  timeoutSeconds: number;
  signal: AbortSignal;
}

/**
 * Loads or generates a machine's host key. The host generates it, so that even the first connection can be verified. It
 * is stored outside the disk, so a copy of the machine gets a new one.
 */
async function hostKeyOf(folder: string): Promise<KeyPair> {
  const path = join(folder, HOST_KEY);
  const stored = await ifPresent(readFile(path, 'utf8'));
  if (stored) return JSON.parse(stored) as KeyPair;
  const pair = generateKeyPair();
  await writeDurably(path, JSON.stringify(pair));
  return pair;
}

/** Sends a booting guest its settings over the console, and waits for its sshd to listen. */
async function introduce(
  instance: Instance,
  console: GuestConsole,
  settings: Record<string, string>,
  signal: AbortSignal,
): Promise<void> {
  if (instance.restored) console.send('');
  await console.expect('berth: waiting', signal);
  const all = { ...settings, seed: randomBytes(64).toString('hex'), time: `${Date.now()}` };
  console.send(...Object.entries(all).map(([name, value]) => `${name} ${value.replaceAll('\n', '\\n')}`), 'go');
  await console.expect('Server listening on', signal);
}

/** Asks a machine to power off, and kills it if it does not. */
export async function powerOff(machine: Pick<Instance, 'console' | 'kill' | 'noteEnding' | 'ended'>): Promise<void> {
  // If this fails, at worst another server adopts the machine just as it exits.
  await machine.noteEnding().catch(() => {});
  machine.console.input.write('\npoweroff\n');
  const timer = setTimeout(machine.kill, STOP_TIMEOUT_MS);
  await machine.ended;
  clearTimeout(timer);
}

function asGuest(instance: Instance, keys: Keys, isKept: boolean): Guest & { link(): Promise<Link> } {
  const console = openConsole(instance);
  let kept = isKept;
  const offers = new Map<number, Parameters<Link['offer']>[1]>();
  let current: Promise<Link> | undefined;
  let redial: NodeJS.Timeout | undefined;
  let latest: Duplex | undefined;
  let over = false;

  async function connect(): Promise<Link> {
    const socket = await instance.dialSsh();
    latest = socket;
    if (over) socket.destroy();
    return openLink({ socket, ...keys });
  }

  /**
   * Drops the closed connection. If the guest has tunnels, this schedules a reconnect, since they would otherwise stay
   * down until the next use.
   */
  function forget(): void {
    current = undefined;
    clearTimeout(redial);
    if (!over && offers.size > 0) redial = setTimeout(() => link().catch(() => {}), REDIAL_MS).unref();
  }

  /**
   * Returns the SSH connection, reconnecting if necessary. The user is root and may kill sshd, which the guest's
   * supervisor then restarts.
   */
  function link(): Promise<Link> {
    current ??= connect().then(
      async (fresh) => {
        void fresh.closed.then(forget);
        await Promise.allSettled([...offers].map(([port, serve]) => fresh.offer(port, serve)));
        return fresh;
      },
      (error: unknown) => {
        forget();
        throw error;
      },
    );
    return current;
  }

  /** Runs an operation on the SSH connection with a timeout, because a guest may be frozen or hostile. */
  async function ask<T>(question: (link: Link) => Promise<T>, discard?: (late: T) => void): Promise<T> {
    try {
      return await unlessAborted(link().then(question), deadline(ANSWER_TIMEOUT_MS), discard);
    } catch (error) {
      const message = `The machine does not answer (${errorMessage(error)}).`;
      throw new BerthError({ code: 'unreachable', message, fix: 'Try again, or restart it.' });
    }
  }

  const setClock = (): void => console.send(`time ${Date.now()}`);
  const clock = setInterval(setClock, CLOCK_CHECK_MS);
  void instance.ended.then(() => {
    over = true;
    // A killed guest behind a tap device cannot close its connection, so close it here.
    latest?.destroy();
    for (const timer of [clock, redial]) clearTimeout(timer);
  });

  return {
    link,
    start: (request) =>
      ask(
        (open) => open.start(request),
        (late) => late.close(),
      ),
    console,
    kill: instance.kill,
    ended: instance.ended,
    dial: (port) =>
      instance.dialDirect?.(port) ??
      ask(
        (open) => open.dial(port),
        (late) => late.destroy(),
      ),
    async offer(port, serve) {
      await ask((open) => open.offer(port, serve)).finally(() => offers.set(port, serve));
    },
    async rename(name) {
      console.send(`name ${name}`);
      // A guest that has broken its own supervisor keeps its old hostname, which affects nobody else.
      await console.expect('berth: renamed', AbortSignal.timeout(ORDER_TIMEOUT_MS)).catch(() => {});
    },
    async whileStill(task) {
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
    stop: () => powerOff(instance),
    async keep(note) {
      await instance.keep({ ...note, clientKey: keys.clientKey });
      kept = true;
    },
    release() {
      if (kept) instance.release();
      return kept;
    },
  };
}

/** Reconnects to a machine that an earlier server detached. It does not wait for the guest to respond. */
export async function findGuest(
  driver: Driver,
  spec: Parameters<Driver['find']>[0],
): Promise<{ guest: Guest; note: Note } | undefined> {
  const instance = await driver.find(spec);
  if (!instance) return undefined;
  const { note } = instance;
  // The earlier server may have died while it had the machine paused to copy its disk.
  instance.setPaused?.(false).catch(() => {});
  return { note, guest: asGuest(instance, { hostKey: await hostKeyOf(spec.folder), clientKey: note.clientKey }, true) };
}

/** Starts a machine, and resolves once commands can run in it. If it rejects, nothing is left running. */
export async function bootGuest({ driver, spec, idle, timeoutSeconds, signal }: BootOptions): Promise<Guest> {
  const [hostKey, clientKey] = [await hostKeyOf(spec.folder), generateKeyPair()];
  const instance = await driver.start(spec, signal);
  const guest = asGuest(instance, { hostKey, clientKey }, false);
  const { console } = guest;

  const limit = new AbortController();
  const giveUp = (): void => {
    limit.abort(new Error(`it was not up after ${timeoutSeconds} seconds`));
    instance.kill();
  };
  const timer = setTimeout(giveUp, timeoutSeconds * 1000);
  signal.addEventListener('abort', giveUp);
  try {
    signal.throwIfAborted();
    const identity = { name: spec.hostname, id: spec.id.replaceAll('-', ''), ...(idle && { idle: 'yes' }) };
    const keys = { host_key: hostKey.private, host_public_key: hostKey.public, client_key: clientKey.public };
    await introduce(instance, console, { ...identity, ...keys }, limit.signal);
    await guest.link();
    return guest;
  } catch (error) {
    instance.kill();
    await instance.ended;
    signal.throwIfAborted();
    throw new BerthError({
      code: 'boot_failed',
      message: `The machine did not start: ${errorMessage(limit.signal.reason ?? error)}.`,
      details:
        console.lines.length > 0
          ? ['The last lines on its console:', ...console.lines.slice(-LINES_SHOWN).map(({ line }) => `  ${line}`)]
          : [],
      fix: "Try again. If it keeps happening, the server's operator can run: berth doctor",
    });
  } finally {
    clearTimeout(timer);
    signal.removeEventListener('abort', giveUp);
  }
}
