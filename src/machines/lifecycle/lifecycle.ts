import type { Logger } from 'pino';
import type { Caller } from '../../core/accounts/caller.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { errorCode, errorMessage } from '../../lib/errors.js';
import type { Disks } from '../disks/disks.js';
import type { MachineSize } from '../drivers/driver.js';
import type { GuestProcess, ProcessRequest } from '../guest/ssh-connection.js';
import type { Environments } from '../records/environment.js';
import type { Machine, MachineRecords } from '../records/machine-records.js';
import type { DiskSource } from './create-machine.js';
import type { Fleet } from './fleet.js';

/** The operations on an existing machine. Operations on the same machine run one at a time. */
export interface MachineLifecycle {
  /** Starts a process in the machine, first starting the machine if it is stopped. */
  startProcess(
    machine: Machine,
    request: ProcessRequest,
    context: { progress(line: string): void; signal: AbortSignal },
  ): Promise<GuestProcess>;
  stop(id: string): Promise<void>;
  restart(id: string, signal: AbortSignal): Promise<void>;
  /** Changes the machine's size, and restarts it if it is running. */
  resize(id: string, size: Partial<MachineSize>, signal: AbortSignal): Promise<void>;
  rename(caller: Caller, id: string, name: string): Promise<void>;
  /**
   * Removes the machine. Resolves to the time until which its name stays reserved, or undefined if the name is free at
   * once. A failed removal is retried in the background.
   */
  remove(id: string): Promise<Date | undefined>;
  /**
   * Returns a `DiskSource` that copies this machine's disk to a new machine or snapshot. A running machine is paused
   * during the copy, if its driver supports that.
   */
  asSource(machine: Machine): DiskSource;
  /**
   * Called at startup. Adopts the machines that are still running, removes those that the previous server process left
   * half created or half removed, and starts the others that should be running.
   */
  reconcile(machines: Machine[], signal: AbortSignal): Promise<void>;
}

interface Options {
  records: MachineRecords;
  fleet: Fleet;
  disks: Disks;
  environments: Environments;
  log: Logger;
  /** Aborts when the server is stopping. */
  signal: AbortSignal;
}

const RETRY_MS = 2000;

const isUnfinished = ({ name, wanted }: Machine): boolean =>
  name === null || wanted === 'creating' || wanted === 'removing';

export function createMachineLifecycle({
  records,
  fleet,
  disks,
  environments,
  log,
  signal: closing,
}: Options): MachineLifecycle {
  function removeNow(id: string): Promise<Date | undefined> {
    return fleet.withLock(id, async ({ powerOff }) => {
      // The row is deleted last, so that after a crash the next server process can find it and finish the removal.
      await records.update(id, { wanted: 'removing' });
      await powerOff(true);
      await disks.remove(id);
      fleet.evict(id);
      return records.delete(id);
    });
  }

  /**
   * Retries a failed removal, with exponential backoff. Otherwise a machine that was half created or half removed when
   * the database went down would run until the server's next start.
   */
  function retryRemovalLater(id: string, error: unknown, retryMs: number): void {
    async function removeIfUnfinished(): Promise<void> {
      // If the first attempt failed before it marked the row as 'removing', the machine is intact and its owner was
      // told that the removal failed. Leave such a machine alone.
      if (!closing.aborted && isUnfinished(await records.reload(id))) await removeNow(id);
    }
    const retry = (): Promise<void> =>
      removeIfUnfinished().catch((nextError: unknown) =>
        retryRemovalLater(id, nextError, Math.min(2 * retryMs, 3_600_000)),
      );
    if (errorCode(error) !== 'not_found') setTimeout(retry, retryMs).unref();
  }

  function remove(id: string): Promise<Date | undefined> {
    return removeNow(id).catch((error: unknown) => {
      retryRemovalLater(id, error, RETRY_MS);
      throw error;
    });
  }

  async function reconcileMachine(machine: Machine, signal: AbortSignal): Promise<void> {
    const { id, wanted } = machine;
    // Do not await the adoption first. Queuing it together with the removal or start puts both ahead of any user's
    // command on this machine.
    const adoption = fleet.adopt(machine);
    if (isUnfinished(machine)) await Promise.all([adoption, remove(id)]);
    else await Promise.all([adoption, wanted === 'running' && fleet.start(id, signal)]);
  }

  return {
    remove,
    async startProcess(machine, request, { progress, signal }) {
      if (fleet.status(machine.id)?.state !== 'running') progress(`Starting ${machine.name}...`);
      const guest = await fleet.start(machine.id, signal);
      const starting = guest.start({ ...request, env: { ...request.env, ...environments.forMachine(machine) } });
      return unlessAborted(starting, signal, (late) => late.close());
    },
    stop: (id) =>
      fleet.withLock(id, async ({ powerOff }) => {
        await records.update(id, { wanted: 'stopped' });
        await powerOff();
      }),
    restart: (id, signal) =>
      fleet.withLock(id, async ({ powerOff, powerOn }) => {
        await records.update(id, { wanted: 'running' });
        await powerOff();
        await powerOn(signal);
      }),
    resize: (id, size, signal) =>
      fleet.withLock(id, async ({ guest, powerOff, powerOn }) => {
        await records.resize(id, size);
        if (!guest) return;
        await powerOff();
        await powerOn(signal);
      }),
    rename: (caller, id, name) =>
      fleet.withLock(id, async ({ guest }) => {
        await records.rename(caller, id, name);
        await guest?.rename(name);
      }),
    asSource: (machine) => ({
      ...machine,
      copyTo: (to, signal) =>
        fleet.withLock(machine.id, ({ guest }) => {
          const copy = (): Promise<void> => disks.forRuntime(machine.runtime).copyDisk(machine.id, to, signal);
          return guest ? guest.whileQuiesced(copy) : copy();
        }),
    }),
    async reconcile(machines, signal) {
      const attempts = machines.map((machine) =>
        reconcileMachine(machine, signal).catch((error: unknown) => {
          if (!signal.aborted)
            log.error({ id: machine.id, reason: errorMessage(error) }, 'could not bring a machine back');
        }),
      );
      await Promise.all(attempts);
    },
  };
}
