import type { Logger } from 'pino';
import type { Caller } from '../accounts/caller.js';
import { errorCode, errorMessage } from '../lib/errors.js';
import { unlessAborted } from '../lib/signals.js';
import type { DiskSource } from './create.js';
import type { Disks } from './disks.js';
import type { Size } from './drivers/driver.js';
import type { Environments } from './environment.js';
import type { Fleet } from './fleet.js';
import type { GuestProcess, ProcessRequest } from './guest/link.js';
import type { Machine, MachineRecords } from './records.js';

/** What can happen to a machine once it exists. Work on one machine takes turns. */
export interface Lifecycle {
  /** Starts a process in it, and first the machine itself if that is stopped. */
  enter(
    machine: Machine,
    request: ProcessRequest,
    asker: { say(line: string): void; signal: AbortSignal },
  ): Promise<GuestProcess>;
  stop(id: string): Promise<void>;
  restart(id: string, signal: AbortSignal): Promise<void>;
  /** A running machine is restarted. */
  resize(id: string, size: Partial<Size>, signal: AbortSignal): Promise<void>;
  rename(caller: Caller, id: string, name: string): Promise<void>;
  /** Resolves to the time until which its name is held, if it is. If it fails, it is tried again in the background. */
  remove(id: string): Promise<Date | undefined>;
  /** The machine as something to copy. A running one is held still meanwhile, where its driver can do that. */
  asSource(machine: Machine): DiskSource;
  /** Finishes what an earlier server left half done, and starts what should be running. */
  reconcile(found: Machine[], signal: AbortSignal): Promise<void>;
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

export function createLifecycle({ records, fleet, disks, environments, log, signal: closing }: Options): Lifecycle {
  function removeNow(id: string): Promise<Date | undefined> {
    return fleet.withTurn(id, async ({ powerOff }) => {
      // The row goes last, so that a crash leaves something for the next server to finish from.
      await records.update(id, { wanted: 'removing' });
      await powerOff(true);
      await disks.remove(id);
      fleet.forget(id);
      return records.delete(id);
    });
  }

  /** A machine that is half made or half removed when the database goes would otherwise run on until the next start. */
  function finishLater(id: string, error: unknown, retryMs: number): void {
    async function again(): Promise<void> {
      // One whose removal was never recorded is whole, and its owner has been told that it failed.
      if (!closing.aborted && isUnfinished(await records.reload(id))) await removeNow(id);
    }
    const retry = (): Promise<void> =>
      again().catch((next: unknown) => finishLater(id, next, Math.min(2 * retryMs, 3_600_000)));
    if (errorCode(error) !== 'not_found') setTimeout(retry, retryMs).unref();
  }

  function remove(id: string): Promise<Date | undefined> {
    return removeNow(id).catch((error: unknown) => {
      finishLater(id, error, RETRY_MS);
      throw error;
    });
  }

  async function bringInLine(machine: Machine, signal: AbortSignal): Promise<void> {
    const { id, wanted } = machine;
    // Both take their turns now, ahead of any user.
    const found = fleet.takeOver(machine);
    if (isUnfinished(machine)) await Promise.all([found, remove(id)]);
    else await Promise.all([found, wanted === 'running' && fleet.start(id, signal)]);
  }

  return {
    remove,
    async enter(machine, request, { say, signal }) {
      if (fleet.presence(machine.id)?.state !== 'running') say(`Starting ${machine.name}...`);
      const guest = await fleet.start(machine.id, signal);
      const starting = guest.start({ ...request, env: { ...request.env, ...environments.of(machine) } });
      return unlessAborted(starting, signal, (late) => late.close());
    },
    stop: (id) =>
      fleet.withTurn(id, async ({ powerOff }) => {
        await records.update(id, { wanted: 'stopped' });
        await powerOff();
      }),
    restart: (id, signal) =>
      fleet.withTurn(id, async ({ powerOff, powerOn }) => {
        await records.update(id, { wanted: 'running' });
        await powerOff();
        await powerOn(signal);
      }),
    resize: (id, size, signal) =>
      fleet.withTurn(id, async ({ guest, powerOff, powerOn }) => {
        await records.resize(id, size);
        if (!guest) return;
        await powerOff();
        await powerOn(signal);
      }),
    rename: (caller, id, name) =>
      fleet.withTurn(id, async ({ guest }) => {
        await records.rename(caller, id, name);
        await guest?.rename(name);
      }),
    asSource: (machine) => ({
      ...machine,
      copyTo: (to, signal) =>
        fleet.withTurn(machine.id, ({ guest }) => {
          const copy = (): Promise<void> => disks.of(machine.runtime).copyDisk(machine.id, to, signal);
          return guest ? guest.whileStill(copy) : copy();
        }),
    }),
    async reconcile(found, signal) {
      const attempts = found.map((machine) =>
        bringInLine(machine, signal).catch((error: unknown) => {
          if (!signal.aborted)
            log.error({ id: machine.id, reason: errorMessage(error) }, 'could not bring a machine back');
        }),
      );
      await Promise.all(attempts);
    },
  };
}
