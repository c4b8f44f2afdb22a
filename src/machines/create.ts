import { randomUUID } from 'node:crypto';
import type { Caller } from '../accounts/caller.js';
import type { DiskRoom } from '../lib/disk-room.js';
import type { Disks } from './disks.js';
import type { Runtime, Size } from './drivers/driver.js';
import type { Environments, Variables } from './environment.js';
import type { Fleet } from './fleet.js';
import { checkHost } from './host/requirements.js';
import { BASE_IMAGE_NAME, type OwnImages } from './images/own-images.js';
import type { ImageStore } from './images/store.js';
import type { Lifecycle } from './lifecycle.js';
import type { Machine, MachineRecords, WantedName } from './records.js';
import { cannotShrink, type Sizes, sizeColumns, sizeOf } from './sizes.js';
import type { Spares } from './spares.js';

/** A machine or a snapshot, whose disk a new machine starts with. */
export interface DiskSource
  extends Pick<Machine, 'runtime' | 'image' | 'image_name' | 'kit' | 'cpus' | 'memory_mib' | 'disk_mib' | 'env'> {
  copyTo(id: string, signal: AbortSignal): Promise<void>;
}

export interface CreateRequest {
  caller: Caller;
  name: WantedName;
  size?: Partial<Size>;
  /** One of the caller's images. */
  image?: string;
  from?: DiskSource;
  env?: Variables;
  tags?: string[];
  llm?: boolean;
  /** The app that it may clone and push. */
  repositoryId?: string;
  /** A last step, without which the machine is not made. */
  finish?(machine: Machine): Promise<void>;
  say(line: string): void;
  signal: AbortSignal;
}

/** Makes a machine and resolves once commands can run in it. If it fails or is aborted, nothing of it is left. */
export type CreateMachine = (request: CreateRequest) => Promise<Machine>;

interface Options {
  records: MachineRecords;
  fleet: Fleet;
  lifecycle: Lifecycle;
  spares: Spares;
  disks: Disks;
  images: ImageStore;
  ownImages: OwnImages;
  environments: Environments;
  sizes: Sizes;
  room: DiskRoom;
  runtime: Runtime;
}

export function machineMaker({
  records,
  fleet,
  lifecycle,
  spares,
  disks,
  images,
  ownImages,
  environments,
  sizes,
  room,
  runtime,
}: Options): CreateMachine {
  async function foundation(
    request: CreateRequest,
  ): Promise<Pick<Machine, 'runtime' | 'image' | 'image_name' | 'kit'> & { env: Variables }> {
    const { caller, from, image: name = BASE_IMAGE_NAME } = request;
    if (from)
      return {
        runtime: from.runtime,
        image: from.image,
        image_name: from.image_name,
        kit: from.kit,
        env: environments.open(from.env),
      };
    const own = name === BASE_IMAGE_NAME ? undefined : await ownImages.get(caller, name);
    const kit = await images.base(request);
    await images.keep(kit);
    return { runtime, image: own?.hash ?? kit, image_name: name, kit, env: own?.env ?? {} };
  }

  return async (request) => {
    const { caller, name, from, signal } = request;
    await Promise.all([checkHost(), room.check()]);
    const size = sizes.resized(request.size ?? {}, from && sizeOf(from));
    if (from && size.diskMib < from.disk_mib) throw cannotShrink(from.disk_mib);
    await records.foresee(caller, name, size);

    const base = await foundation(request);
    const env = environments.seal({ ...base.env, ...request.env });
    const spare = from ? undefined : await spares.take({ image: base.image, kit: base.kit, ...size });
    const id = spare?.spec.id ?? randomUUID();
    const extras = { tags: request.tags, llm: request.llm, repository_id: request.repositoryId };
    const made = await records
      .insert(caller, name, { id, ...base, env, ...sizeColumns(size), ...extras })
      .catch((error: unknown) => {
        if (spare) spares.putBack(spare);
        throw error;
      });

    try {
      await fleet.withTurn(id, async ({ powerOn }) => {
        if (!spare) await disks.of(base.runtime).create(id);
        await from?.copyTo(id, signal);
        const guest = await powerOn(signal, spare?.guest);
        if (spare) await Promise.all([spares.claim(spare), guest.rename(made.name ?? 'run')]);
      });
      await request.finish?.(made);
      signal.throwIfAborted();
      // A made-up name that was never shared has no links to protect.
      return await records.update(id, { wanted: 'running', hold_name: made.hold_name || typeof name === 'string' });
    } catch (error) {
      spare?.guest.kill();
      await lifecycle.remove(id).catch(() => {});
      throw error;
    } finally {
      spares.refill();
    }
  };
}
