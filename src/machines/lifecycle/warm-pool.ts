import { randomUUID } from 'node:crypto';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { exists, writeMarkerFile } from '../../lib/fs/files.js';
import type { Disks } from '../disks/disks.js';
import type { MachineSpec, Runtime } from '../drivers/driver.js';
import type { Drivers } from '../drivers/drivers.js';
import { bootGuest, type Guest } from '../guest/guest.js';
import { missingPackages } from '../host/requirements.js';
import type { ImageStore } from '../images/image-store.js';
import type { MachineSizes } from '../records/machine-sizes.js';

/**
 * The name of the marker file in the folder of a spare machine that nobody owns yet. A leftover folder that has it is
 * safe to remove.
 */
export const SPARE_MARKER = 'spare';
/**
 * How long after a spare is taken its replacement starts to boot. The delay keeps that boot from slowing the user's
 * first commands.
 */
const REFILL_DELAY_MS = 1500;

export interface SpareMachine {
  spec: MachineSpec;
  guest: Guest;
}

/** A pool of spare machines with the default image and size, booted in advance. Each is given to one owner, once. */
export interface WarmPool {
  /** Takes a spare that matches exactly, if there is one. The caller must then claim it or put it back. */
  take(wanted: Omit<MachineSpec, 'id' | 'hostname' | 'folder'>): Promise<SpareMachine | undefined>;
  /** Marks a spare as owned, so that it is no longer removed as a leftover. */
  claim(spare: SpareMachine): Promise<void>;
  putBack(spare: SpareMachine): void;
  /** Refills the pool in the background, if the base image is built and the host is set up. */
  refill(): void;
  close(): Promise<void>;
}

interface Options {
  drivers: Drivers;
  images: ImageStore;
  disks: Disks;
  sizes: MachineSizes;
  runtime: Runtime;
  size: number;
  limits: Limits;
  log: Logger;
  signal: AbortSignal;
}

/**
 * Returns the ids of the spare machines that a previous server process, or `berth move-machines`, left behind. `rows`
 * must list every machine in the database, or one that is in use could be returned.
 */
export async function findLeftoverSpares(disks: Disks, rows: { id: string }[]): Promise<string[]> {
  const inUse = new Set(rows.map(({ id }) => id));
  const unused = (await disks.list()).filter(({ id }) => !inUse.has(id));
  const marked = await Promise.all(unused.map(({ path }) => exists(join(path, SPARE_MARKER))));
  return unused.filter((_, index) => marked[index]).map(({ id }) => id);
}

export function createWarmPool({
  drivers,
  runtime,
  images,
  disks,
  sizes,
  size,
  limits,
  log,
  signal,
}: Options): WarmPool {
  const [driver, folders] = [drivers[runtime], disks.forRuntime(runtime)];
  const ready: SpareMachine[] = [];
  const discarding = new Set<Promise<void>>();
  let booting: Promise<void> | undefined;
  let filling: Promise<void> | undefined;
  let lastTaken = 0;

  function discard({ spec, guest }: SpareMachine): void {
    guest.kill();
    const done = guest.ended
      .then(() => folders.remove(spec.id))
      .catch((error: unknown) => log.warn({ err: error }, 'could not remove a spare machine'));
    discarding.add(done);
    void done.then(() => discarding.delete(done));
  }

  async function bootOne(base: string): Promise<void> {
    const id = randomUUID();
    const spec = {
      id,
      hostname: 'spare',
      folder: await folders.create(id),
      image: base,
      kit: base,
      ...sizes.defaultSize(),
    };
    try {
      await writeMarkerFile(spec.folder, SPARE_MARKER);
      const spare = { spec, guest: await bootGuest({ driver, spec, timeoutSeconds: limits.bootTime, signal }) };
      // Run a command now, so that the user's first one is fast. The first command in a guest is slow, because the
      // shell has to be read from disk and, under emulation, translated.
      await spare.guest.start({ command: 'true' }).then((process) => process.close());
      ready.push(spare);
      void spare.guest.ended.then(() => {
        if (ready.includes(spare)) ready.splice(ready.indexOf(spare), 1).forEach(discard);
      });
    } catch (error) {
      await folders.remove(id);
      throw error;
    }
  }

  async function fill(): Promise<void> {
    const base = driver.prepare && (await images.builtBase());
    if (!base || signal.aborted || (await missingPackages()).length > 0) return;
    for (const stale of ready.filter(({ spec }) => spec.image !== base)) stale.guest.kill();
    do {
      await sleep(Math.max(0, lastTaken + REFILL_DELAY_MS - Date.now()), undefined, { signal });
      await driver.prepare?.({ kit: base, ...sizes.defaultSize() });
      if (ready.filter(({ spec }) => spec.image === base).length >= size) return;
      booting = bootOne(base);
      await booting;
    } while (!signal.aborted);
  }

  function refill(): void {
    filling ??= fill()
      .catch((error: unknown) => {
        if (!signal.aborted) log.warn({ err: error }, 'could not boot a spare machine');
      })
      .finally(() => {
        filling = undefined;
      });
  }

  return {
    refill,
    async take(wanted) {
      const matches = (spec: object): boolean =>
        Object.entries(spec).every(([key, value]) => (wanted[key as keyof typeof wanted] ?? value) === value);
      // Waiting for a spare that is already booting is faster than booting a new machine.
      if (ready.length === 0 && matches(sizes.defaultSize())) await booting?.catch(() => {});
      const index = ready.findIndex(({ spec }) => matches(spec));
      lastTaken = Date.now();
      return index < 0 ? undefined : ready.splice(index, 1)[0];
    },
    claim: ({ spec }) => rm(join(spec.folder, SPARE_MARKER)),
    putBack: (spare) => (signal.aborted || ready.length >= size ? discard(spare) : void ready.push(spare)),
    async close() {
      await filling;
      ready.splice(0).forEach(discard);
      await Promise.all(discarding);
    },
  };
}
