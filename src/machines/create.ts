import type { Caller } from '../accounts/caller.js';
import type { DiskRoom } from '../lib/disk-room.js';
import type { Runtime, Size } from './drivers/driver.js';
import type { Environments, Variables } from './environment.js';
import { checkHost } from './host/requirements.js';
import { BASE_IMAGE_NAME, type OwnImages } from './images/own-images.js';
import type { ImageStore } from './images/store.js';
import type { Lifecycle } from './lifecycle.js';
import type { Provision } from './provision.js';
import type { Machine, MachineRecords, WantedName } from './records.js';
import { cannotShrink, type Sizes, sizeColumns, sizeOf } from './sizes.js';

/** A machine or snapshot whose disk is copied to a new machine. */
export interface DiskSource
  extends Pick<Machine, 'runtime' | 'image' | 'image_name' | 'kit' | 'cpus' | 'memory_mib' | 'disk_mib' | 'env'> {
  copyTo(id: string, signal: AbortSignal): Promise<void>;
}

export interface CreateRequest {
  caller: Caller;
  name: WantedName;
  size?: Partial<Size>;
  /** The name of one of the caller's images. */
  image?: string;
  from?: DiskSource;
  env?: Variables;
  tags?: string[];
  llm?: boolean;
  /** The app whose repository the machine may clone and push to. */
  repositoryId?: string;
  /** A final set-up step. If it fails, the machine is removed. */
  finish?(machine: Machine): Promise<void>;
  say(line: string): void;
  signal: AbortSignal;
}

/** Creates a machine and resolves once commands can run in it. If it fails or is aborted, nothing is left behind. */
export type CreateMachine = (request: CreateRequest) => Promise<Machine>;

interface Options {
  records: MachineRecords;
  lifecycle: Lifecycle;
  provision: Provision;
  images: ImageStore;
  ownImages: OwnImages;
  environments: Environments;
  sizes: Sizes;
  room: DiskRoom;
  runtime: Runtime;
}

export function machineMaker({
  records,
  lifecycle,
  provision,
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
    const extras = { tags: request.tags, llm: request.llm, repository_id: request.repositoryId };
    const undo = (id: string): Promise<unknown> => lifecycle.remove(id).catch(() => {});
    const { machine, guest } = await provision({
      spare: from ? undefined : { image: base.image, kit: base.kit, ...size },
      record: (id) => records.insert(caller, name, { id, ...base, env, ...sizeColumns(size), ...extras }),
      fill: from && ((id) => from.copyTo(id, signal)),
      undo,
      signal,
    });

    try {
      await request.finish?.(machine);
      signal.throwIfAborted();
      // A generated name that was never shared has no links to protect, so it need not stay reserved after the machine
      // is removed.
      const held = machine.hold_name || typeof name === 'string';
      return await records.update(machine.id, { wanted: 'running', hold_name: held });
    } catch (error) {
      // Kill the guest first, because removing the machine needs the database, which may be what failed.
      guest.kill();
      await undo(machine.id);
      throw error;
    }
  };
}
