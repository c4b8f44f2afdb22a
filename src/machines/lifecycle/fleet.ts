import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { createKeyedQueue, createSemaphore } from '../../lib/async/concurrency.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { formatMib } from '../../lib/text/units.js';
import type { Disks } from '../disks/disks.js';
import type { Volumes } from '../disks/volumes.js';
import type { Drivers } from '../drivers/drivers.js';
import type { GuestConsole } from '../drivers/guest-console.js';
import { bootGuest, type Guest } from '../guest/guest.js';
import { checkHostRequirements } from '../host/requirements.js';
import { hostnameOf, type Machine, type MachineRecords, machineRemovedError } from '../records/machine-records.js';
import { type MachineSizes, sizeOf } from '../records/machine-sizes.js';
import type { DetachedGuest, DetachedMachines } from './adopt-after-restart.js';

const PARALLEL_BOOTS = 4;
/**
 * How many times within RESTART_WINDOW_MS a machine is restarted after exiting unexpectedly. After that it is marked as
 * failed.
 */
const MAX_RESTARTS = 3;
const RESTART_WINDOW_MS = 300_000;

export type MachineState = 'starting' | 'running' | 'stopping' | 'stopped' | 'failed';

export type MachineFailureReason = 'could_not_start' | 'kept_ending';

/** A machine's status as this server process knows it. It is kept only in memory. */
export interface MachineStatus {
  state: MachineState;
  guest?: Guest;
  /** The most recent console, which stays readable after the guest has exited. */
  console?: GuestConsole;
  error?: string;
  /** The memory reserved for the machine, or 0 if it is neither starting nor running. */
  memoryMib: number;
  /** The times of the machine's recent unexpected exits. */
  restarts: number[];
}

/** The operations available to a task that holds a machine's lock. */
export interface MachineControls {
  machine: Machine;
  guest: Guest | undefined;
  /**
   * Boots the machine. If `booted` is given, such as a spare from the warm pool, that running guest is used instead.
   */
  powerOn(signal: AbortSignal, booted?: Guest): Promise<Guest>;
  /** Powers the machine off. `force` kills it without a clean shutdown, for a disk that is about to be removed. */
  powerOff(force?: boolean): Promise<void>;
}

/** Tracks the machines that this server runs, and powers them on and off. */
export interface Fleet {
  status(id: string): Readonly<MachineStatus> | undefined;
  /** Runs `task` once earlier tasks on the same machine have finished. */
  withLock<T>(id: string, task: (controls: MachineControls) => Promise<T>): Promise<T>;
  /** Returns the guest, starting the machine if necessary, and records that it should stay running. */
  start(id: string, signal: AbortSignal): Promise<Guest>;
  /**
   * Adopts a machine that a previous server process left running. Resolves to undefined if it is not running. If its
   * configuration is out of date or it should not be running, it is stopped, and the result is also undefined.
   */
  adopt(machine: Machine): Promise<DetachedGuest | undefined>;
  /** Powers a machine off without reading or changing its record, so it works while the database is unavailable. */
  powerOff(id: string, force?: boolean): Promise<void>;
  /** Drops the status of a machine that has been removed. */
  evict(id: string): void;
  /** Returns how many machines are running or starting, and their total memory. */
  load(): { running: number; memoryMib: number };
  /** Adds a step to every start, after the guest is up and before any user gets in. */
  onStart(step: (machine: Machine, guest: Guest) => Promise<void>): void;
  /** Calls `listener` when a machine enters the state 'failed'. The listener must be quick and must not throw. */
  onFailure(listener: (machine: Machine, reason: MachineFailureReason) => void): void;
  /**
   * Powers all machines off, except detached ones if `leaveDetached` is set. Their database records are not changed, so
   * the next server process starts the same machines again.
   */
  close(leaveDetached: boolean): Promise<void>;
}

interface Options {
  records: MachineRecords;
  drivers: Drivers;
  disks: Disks;
  volumes: Volumes;
  detached: DetachedMachines;
  sizes: MachineSizes;
  checkIsMainServer(): void;
  limits: Limits;
  log: Logger;
  /** Aborts when the server is stopping. */
  signal: AbortSignal;
}

export function createFleet(options: Options): Fleet {
  const { records, drivers, disks, volumes, detached, sizes, limits, log, signal: closing } = options;
  const statuses = new Map<string, MachineStatus>();
  const startHooks: Parameters<Fleet['onStart']>[0][] = [];
  const failureListeners: Parameters<Fleet['onFailure']>[0][] = [];
  const locks = createKeyedQueue();
  const bootSlots = createSemaphore(PARALLEL_BOOTS);

  function load(): ReturnType<Fleet['load']> {
    const sizes = [...statuses.values()].map(({ memoryMib }) => memoryMib).filter((size) => size > 0);
    return { running: sizes.length, memoryMib: sizes.reduce((sum, size) => sum + size, 0) };
  }

  function reserveMemory({ id, memory_mib: memoryMib }: Machine): MachineStatus {
    const usedMib = load().memoryMib;
    const status = statuses.get(id) ?? { state: 'stopped', memoryMib: 0, restarts: [] };
    statuses.set(id, status);
    if (usedMib + memoryMib > sizes.totalMemoryMib()) {
      const message = `The host has ${formatMib(Math.max(0, sizes.totalMemoryMib() - usedMib))} of memory left for machines, and this one needs ${formatMib(memoryMib)}.`;
      throw new BerthError({ code: 'host_full', message, fix: 'Stop another machine, or make this one smaller.' });
    }
    return Object.assign(status, { state: 'starting', memoryMib, error: undefined });
  }

  async function boot(machine: Machine, signal: AbortSignal): Promise<Guest> {
    const { id, image, kit, runtime } = machine;
    const spec = {
      id,
      image,
      kit,
      hostname: hostnameOf(machine),
      folder: disks.forRuntime(runtime).path(id),
      volume: await volumes.prepareFor(machine),
      ...sizeOf(machine),
    };
    await checkHostRequirements();
    const combinedSignal = AbortSignal.any([signal, closing]);
    await drivers[runtime].waitUntilIdle?.(spec, combinedSignal);
    const release = await bootSlots.acquire();
    return bootGuest({
      driver: drivers[runtime],
      spec,
      timeoutSeconds: limits.bootTime,
      signal: combinedSignal,
    }).finally(release);
  }

  /**
   * Handles a machine that exited without being asked to. It is restarted, unless its user powered it off or it has
   * exited too often.
   */
  async function handleUnexpectedExit(
    status: MachineStatus,
    { machine, guest, powerOn }: MachineControls,
  ): Promise<void> {
    if (guest || machine.wanted !== 'running' || machine.name === null) return;
    const lastMessage = status.console?.lines.findLast(({ line }) => line.startsWith('berth: '))?.line;
    if (lastMessage === 'berth: powering off') return void (await records.update(machine.id, { wanted: 'stopped' }));
    status.restarts = [...status.restarts.filter((at) => at > Date.now() - RESTART_WINDOW_MS), Date.now()];
    if (status.restarts.length <= MAX_RESTARTS) return void (await powerOn(closing));
    Object.assign(status, { state: 'failed', error: 'It kept exiting unexpectedly.' });
    for (const notify of failureListeners) notify(machine, 'kept_ending');
  }

  function watchForExit(id: string, status: MachineStatus, guest: Guest): void {
    void guest.ended.then(async (failure) => {
      const expected = status.state !== 'running' || closing.aborted;
      Object.assign(status, { state: 'stopped', guest: undefined, memoryMib: 0 });
      if (expected) return;
      if (failure) log.warn({ id, reason: failure }, 'a machine ended by itself');
      await withLock(id, (controls) => handleUnexpectedExit(status, controls)).catch((error: unknown) =>
        log.warn({ id, reason: errorMessage(error) }, 'a machine was not started again'),
      );
    });
  }

  async function powerOn(id: string, signal: AbortSignal, booted: Guest | undefined): Promise<Guest> {
    const hadFailed = statuses.get(id)?.state === 'failed';
    let guest = booted;
    let machine: Machine | undefined;
    try {
      closing.throwIfAborted();
      machine = await records.reload(id);
      const status = reserveMemory(machine);
      guest ??= await boot(machine, signal);
      for (const step of startHooks) await step(machine, guest);
      if (machine.name !== null) await detached.detach(machine, guest);
      watchForExit(id, Object.assign(status, { state: 'running', guest, console: guest.console }), guest);
      return guest;
    } catch (error) {
      guest?.kill();
      await guest?.ended;
      const outcome = signal.aborted ? { state: 'stopped' } : { state: 'failed', error: errorMessage(error) };
      Object.assign(statuses.get(id) ?? {}, { ...outcome, memoryMib: 0 });
      if (machine && !hadFailed && !signal.aborted && !closing.aborted)
        for (const notify of failureListeners) notify(machine, 'could_not_start');
      throw error;
    }
  }

  async function powerOff(id: string, force = false): Promise<void> {
    const status = statuses.get(id);
    const guest = status?.guest;
    if (status) Object.assign(status, { state: guest ? 'stopping' : 'stopped', error: undefined });
    if (force) guest?.kill();
    await guest?.stop();
  }

  async function adopt(machine: Machine): Promise<DetachedGuest | undefined> {
    const { id, wanted, memory_mib: memoryMib } = machine;
    const found = await detached.find(machine);
    if (!found) return undefined;
    const { guest } = found;
    const status: MachineStatus = { state: 'running', guest, console: guest.console, memoryMib, restarts: [] };
    statuses.set(id, status);
    watchForExit(id, status, guest);
    if (!found.configMatches || wanted !== 'running') return void (await powerOff(id));
    // Do not wait for the start hooks, and ignore their errors, so that a guest that is too busy to answer is still
    // adopted. The tunnels that the hooks ask for are opened at the next SSH connection.
    for (const step of startHooks) step(machine, guest).catch(() => {});
    return found;
  }

  async function withLock<T>(id: string, task: (controls: MachineControls) => Promise<T>): Promise<T> {
    options.checkIsMainServer();
    return locks.run(id, async () =>
      task({
        machine: await records.reload(id),
        guest: statuses.get(id)?.guest,
        powerOn: (signal, booted) => powerOn(id, signal, booted),
        powerOff: (force) => powerOff(id, force),
      }),
    );
  }

  return {
    withLock,
    load,
    status: (id) => statuses.get(id),
    powerOff: (id, force) => locks.run(id, () => powerOff(id, force)),
    adopt: (machine) => locks.run(machine.id, () => adopt(machine)),
    evict: (id) => void statuses.delete(id),
    onStart: (step) => void startHooks.push(step),
    onFailure: (listener) => void failureListeners.push(listener),
    async start(id, signal) {
      const status = statuses.get(id);
      if (status?.guest && status.state === 'running') return status.guest;
      return withLock(id, async ({ machine, guest, powerOn }) => {
        if (machine.wanted === 'removing') throw machineRemovedError();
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
    async close(leaveDetached) {
      const handOverOrStop = async (id: string): Promise<unknown> =>
        (leaveDetached && statuses.get(id)?.guest?.handOver()) || powerOff(id);
      // Some machines may still be in the middle of being adopted.
      await locks.idle();
      await Promise.all([...statuses.keys()].map((id) => locks.run(id, () => handOverOrStop(id))));
      await locks.idle();
    },
  };
}
