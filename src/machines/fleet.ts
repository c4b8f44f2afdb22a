import type { Logger } from 'pino';
import { BerthError, errorMessage } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { createKeyedQueue, createSlots } from '../lib/queue.js';
import { formatMib } from '../lib/units.js';
import type { Disks } from './disks.js';
import type { Drivers } from './drivers/drivers.js';
import type { GuestConsole } from './guest/console.js';
import { bootGuest, type Guest } from './guest/guest.js';
import { checkHost } from './host/requirements.js';
import type { Found, Keeping } from './keeping.js';
import { hostnameOf, type Machine, type MachineRecords, machineRemoved } from './records.js';
import { type Sizes, sizeOf } from './sizes.js';
import type { Volumes } from './volumes.js';

const PARALLEL_BOOTS = 4;
/** A machine that exits unexpectedly is restarted, at most this many times within the window. */
const MAX_RESTARTS = 3;
const RESTART_WINDOW_MS = 300_000;

export type MachineState = 'starting' | 'running' | 'stopping' | 'stopped' | 'failed';

export type FailureReason = 'could_not_start' | 'kept_ending';

/** The in-memory status of a machine, as this server has seen it since starting. */
export interface Presence {
  state: MachineState;
  guest?: Guest;
  /** The most recent console, which stays readable after the guest has exited. */
  console?: GuestConsole;
  error?: string;
  memoryMib: number;
  restarts: number[];
}

/** The operations available to a task that holds a machine's lock. */
export interface Controls {
  machine: Machine;
  guest: Guest | undefined;
  /** Boots the machine, or uses `booted`, a guest that is already running. */
  powerOn(signal: AbortSignal, booted?: Guest): Promise<Guest>;
  /** Powers the machine off. `force` kills it without a clean shutdown, for a disk that is about to be removed. */
  powerOff(abruptly?: boolean): Promise<void>;
}

/** Tracks the machines that this server runs, and powers them on and off. */
export interface Fleet {
  presence(id: string): Readonly<Presence> | undefined;
  /** Runs `task` once earlier tasks on the same machine have finished. */
  withTurn<T>(id: string, task: (controls: Controls) => Promise<T>): Promise<T>;
  /** Returns the guest, starting the machine if necessary, and records that it should stay running. */
  start(id: string, signal: AbortSignal): Promise<Guest>;
  /**
   * Adopts a machine that an earlier server left running. If it cannot be used as it is, it is stopped, and the result
   * is undefined.
   */
  takeOver(machine: Machine): Promise<Found | undefined>;
  /** Powers a machine off without reading or changing its record, so it works while the database is unavailable. */
  powerOff(id: string, abruptly?: boolean): Promise<void>;
  /** Drops the status of a machine that has been removed. */
  forget(id: string): void;
  /** Returns how many machines are running or starting, and their total memory. */
  load(): { running: number; memoryMib: number };
  /** Adds a step to every start, after the guest is up and before any user gets in. */
  onStart(step: (machine: Machine, guest: Guest) => Promise<void>): void;
  /** Calls `listener` when a machine enters the state 'failed'. The listener must be quick and must not throw. */
  onFailure(listener: (machine: Machine, reason: FailureReason) => void): void;
  /**
   * Powers all machines off, except detached ones if `leaveDetached` is set. Records are unchanged, so the next server
   * starts what should be running.
   */
  close(keep: boolean): Promise<void>;
}

interface Options {
  records: MachineRecords;
  drivers: Drivers;
  disks: Disks;
  volumes: Volumes;
  keeping: Keeping;
  sizes: Sizes;
  checkInCharge(): void;
  limits: Limits;
  log: Logger;
  /** Aborts when the server is stopping. */
  signal: AbortSignal;
}

export function createFleet(options: Options): Fleet {
  const { records, drivers, disks, volumes, keeping, sizes, limits, log, signal: closing } = options;
  const presences = new Map<string, Presence>();
  const steps: Parameters<Fleet['onStart']>[0][] = [];
  const failureListeners: Parameters<Fleet['onFailure']>[0][] = [];
  const turns = createKeyedQueue();
  const boots = createSlots(PARALLEL_BOOTS);

  function load(): ReturnType<Fleet['load']> {
    const sizes = [...presences.values()].map(({ memoryMib }) => memoryMib).filter((size) => size > 0);
    return { running: sizes.length, memoryMib: sizes.reduce((sum, size) => sum + size, 0) };
  }

  function admit({ id, memory_mib: memoryMib }: Machine): Presence {
    const taken = load().memoryMib;
    const presence = presences.get(id) ?? { state: 'stopped', memoryMib: 0, restarts: [] };
    presences.set(id, presence);
    if (taken + memoryMib > sizes.allMemoryMib()) {
      const message = `The host has ${formatMib(Math.max(0, sizes.allMemoryMib() - taken))} of memory left for machines, and this one needs ${formatMib(memoryMib)}.`;
      throw new BerthError({ code: 'host_full', message, fix: 'Stop another machine, or make this one smaller.' });
    }
    return Object.assign(presence, { state: 'starting', memoryMib, error: undefined });
  }

  async function boot(machine: Machine, signal: AbortSignal): Promise<Guest> {
    const { id, image, kit, runtime } = machine;
    const spec = {
      id,
      image,
      kit,
      hostname: hostnameOf(machine),
      folder: disks.of(runtime).path(id),
      volume: await volumes.of(machine),
      ...sizeOf(machine),
    };
    await checkHost();
    const either = AbortSignal.any([signal, closing]);
    await drivers[runtime].waitFor?.(spec, either);
    const release = await boots.take();
    return bootGuest({ driver: drivers[runtime], spec, timeoutSeconds: limits.bootTime, signal: either }).finally(
      release,
    );
  }

  /**
   * Handles a machine that exited without being asked to. It is restarted, unless its user powered it off or it has
   * exited too often.
   */
  async function afterOwnEnd(presence: Presence, { machine, guest, powerOn }: Controls): Promise<void> {
    if (guest || machine.wanted !== 'running' || machine.name === null) return;
    const said = presence.console?.lines.findLast(({ line }) => line.startsWith('berth: '))?.line;
    if (said === 'berth: powering off') return void (await records.update(machine.id, { wanted: 'stopped' }));
    presence.restarts = [...presence.restarts.filter((at) => at > Date.now() - RESTART_WINDOW_MS), Date.now()];
    if (presence.restarts.length <= MAX_RESTARTS) return void (await powerOn(closing));
    Object.assign(presence, { state: 'failed', error: 'It kept exiting unexpectedly.' });
    for (const tell of failureListeners) tell(machine, 'kept_ending');
  }

  function watch(id: string, presence: Presence, guest: Guest): void {
    void guest.ended.then(async (failure) => {
      const expected = presence.state !== 'running' || closing.aborted;
      Object.assign(presence, { state: 'stopped', guest: undefined, memoryMib: 0 });
      if (expected) return;
      if (failure) log.warn({ id, reason: failure }, 'a machine ended by itself');
      await withTurn(id, (controls) => afterOwnEnd(presence, controls)).catch((error: unknown) =>
        log.warn({ id, reason: errorMessage(error) }, 'a machine was not started again'),
      );
    });
  }

  async function powerOn(id: string, signal: AbortSignal, booted: Guest | undefined): Promise<Guest> {
    const hadFailed = presences.get(id)?.state === 'failed';
    let guest = booted;
    let machine: Machine | undefined;
    try {
      closing.throwIfAborted();
      machine = await records.reload(id);
      const presence = admit(machine);
      guest ??= await boot(machine, signal);
      for (const step of steps) await step(machine, guest);
      if (machine.name !== null) await keeping.keep(machine, guest);
      watch(id, Object.assign(presence, { state: 'running', guest, console: guest.console }), guest);
      return guest;
    } catch (error) {
      guest?.kill();
      await guest?.ended;
      const outcome = signal.aborted ? { state: 'stopped' } : { state: 'failed', error: errorMessage(error) };
      Object.assign(presences.get(id) ?? {}, { ...outcome, memoryMib: 0 });
      if (machine && !hadFailed && !signal.aborted && !closing.aborted)
        for (const tell of failureListeners) tell(machine, 'could_not_start');
      throw error;
    }
  }

  async function powerOff(id: string, abruptly = false): Promise<void> {
    const presence = presences.get(id);
    const guest = presence?.guest;
    if (presence) Object.assign(presence, { state: guest ? 'stopping' : 'stopped', error: undefined });
    if (abruptly) guest?.kill();
    await guest?.stop();
  }

  async function takeOver(machine: Machine): Promise<Found | undefined> {
    const { id, wanted, memory_mib: memoryMib } = machine;
    const found = await keeping.find(machine);
    if (!found) return undefined;
    const { guest } = found;
    const presence: Presence = { state: 'running', guest, console: guest.console, memoryMib, restarts: [] };
    presences.set(id, presence);
    watch(id, presence, guest);
    if (!found.fits || wanted !== 'running') return void (await powerOff(id));
    // A guest that is too busy to answer is not killed. It gets its tunnels at the next connection.
    for (const step of steps) step(machine, guest).catch(() => {});
    return found;
  }

  async function withTurn<T>(id: string, task: (controls: Controls) => Promise<T>): Promise<T> {
    options.checkInCharge();
    return turns.run(id, async () =>
      task({
        machine: await records.reload(id),
        guest: presences.get(id)?.guest,
        powerOn: (signal, booted) => powerOn(id, signal, booted),
        powerOff: (abruptly) => powerOff(id, abruptly),
      }),
    );
  }

  return {
    withTurn,
    load,
    presence: (id) => presences.get(id),
    powerOff: (id, abruptly) => turns.run(id, () => powerOff(id, abruptly)),
    takeOver: (machine) => turns.run(machine.id, () => takeOver(machine)),
    forget: (id) => void presences.delete(id),
    onStart: (step) => void steps.push(step),
    onFailure: (listener) => void failureListeners.push(listener),
    async start(id, signal) {
      const presence = presences.get(id);
      if (presence?.guest && presence.state === 'running') return presence.guest;
      return withTurn(id, async ({ machine, guest, powerOn }) => {
        if (machine.wanted === 'removing') throw machineRemoved();
        if (machine.wanted === 'creating' && !guest) {
          throw new BerthError({
            code: 'not_ready',
            message: 'The machine is still being created.',
            fix: 'Try again in a moment.',
          });
        }
        const running = guest ?? (await powerOn(signal));
        if (machine.wanted === 'stopped') await records.update(id, { wanted: 'running' });
        return running;
      });
    },
    async close(keep) {
      const leave = async (id: string): Promise<unknown> =>
        (keep && presences.get(id)?.guest?.release()) || powerOff(id);
      // Some machines may still be in the middle of being adopted.
      await turns.idle();
      await Promise.all([...presences.keys()].map((id) => turns.run(id, () => leave(id))));
      await turns.idle();
    },
  };
}
