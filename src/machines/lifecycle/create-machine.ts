import type { Caller } from '../../core/accounts/caller.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import type { DiskSpaceGuard } from '../../lib/fs/disk-space.js';
import type { MachineSize, Runtime } from '../drivers/driver.js';
import { checkHostRequirements } from '../host/requirements.js';
import type { ImageStore } from '../images/image-store.js';
import { BASE_IMAGE_NAME, type ImportedImages } from '../images/imported-images.js';
import type { Environments } from '../records/environment.js';
import type { Machine, MachineRecords, RequestedMachineName } from '../records/machine-records.js';
import { cannotShrinkError, type MachineSizes, sizeColumns, sizeOf } from '../records/machine-sizes.js';
import type { MachineLifecycle } from './lifecycle.js';
import type { Provision } from './provision.js';

/** A machine or snapshot whose disk is copied to a new machine. */
export interface DiskSource
  extends Pick<Machine, 'runtime' | 'image' | 'image_name' | 'kit' | 'cpus' | 'memory_mib' | 'disk_mib' | 'env'> {
  copyTo(id: string, signal: AbortSignal): Promise<void>;
}

export interface CreateMachineRequest {
  caller: Caller;
  name: RequestedMachineName;
  size?: Partial<MachineSize>;
  /** The name of one of the caller's images. */
  image?: string;
  from?: DiskSource;
  env?: EnvVariables;
  tags?: string[];
  llm?: boolean;
  /** The app whose repository the machine may clone and push to. */
  repositoryId?: string;
  /** A final set-up step. If it fails, the machine is removed. */
  finish?(machine: Machine): Promise<void>;
  progress(line: string): void;
  signal: AbortSignal;
}

/** Creates a machine and resolves once commands can run in it. If it fails or is aborted, nothing is left behind. */
export type CreateMachine = (request: CreateMachineRequest) => Promise<Machine>;

interface Options {
  records: MachineRecords;
  lifecycle: MachineLifecycle;
  provision: Provision;
  images: ImageStore;
  importedImages: ImportedImages;
  environments: Environments;
  sizes: MachineSizes;
  diskSpace: DiskSpaceGuard;
  runtime: Runtime;
}

export function createMachineCreator({
  records,
  lifecycle,
  provision,
  images,
  importedImages,
  environments,
  sizes,
  diskSpace,
  runtime,
}: Options): CreateMachine {
  async function resolveBase(
    request: CreateMachineRequest,
  ): Promise<Pick<Machine, 'runtime' | 'image' | 'image_name' | 'kit'> & { env: EnvVariables }> {
    const { caller, from, image: name = BASE_IMAGE_NAME } = request;
    if (from)
      return {
        runtime: from.runtime,
        image: from.image,
        image_name: from.image_name,
        kit: from.kit,
        env: environments.open(from.env),
      };
    const customImage = name === BASE_IMAGE_NAME ? undefined : await importedImages.get(caller, name);
    const bootImage = await images.base(request);
    await images.persist(bootImage);
    return {
      runtime,
      image: customImage?.hash ?? bootImage,
      image_name: name,
      kit: bootImage,
      env: customImage?.env ?? {},
    };
  }

  return async (request) => {
    const { caller, name, from, signal } = request;
    await Promise.all([checkHostRequirements(), diskSpace.check()]);
    const size = sizes.resolve(request.size ?? {}, from && sizeOf(from));
    if (from && size.diskMib < from.disk_mib) throw cannotShrinkError(from.disk_mib);
    await records.checkCanInsert(caller, name, size);

    const base = await resolveBase(request);
    const env = environments.seal({ ...base.env, ...request.env });
    const extras = { tags: request.tags, llm: request.llm, repository_id: request.repositoryId };
    const rollBack = (id: string): Promise<unknown> => lifecycle.remove(id).catch(() => {});
    const { machine, guest } = await provision({
      spare: from ? undefined : { image: base.image, kit: base.kit, ...size },
      insertRecord: (id) => records.insert(caller, name, { id, ...base, env, ...sizeColumns(size), ...extras }),
      fillDisk: from && ((id) => from.copyTo(id, signal)),
      rollBack,
      signal,
    });

    try {
      await request.finish?.(machine);
      signal.throwIfAborted();
      // Decide whether the name stays reserved after the machine is removed, which protects links to it. A name that
      // the user chose does. A generated one does so only if it has been shared.
      const holdName = machine.hold_name || typeof name === 'string';
      return await records.update(machine.id, { wanted: 'running', hold_name: holdName });
    } catch (error) {
      // Kill the guest first, because removing the machine needs the database, which may be what failed.
      guest.kill();
      await rollBack(machine.id);
      throw error;
    }
  };
}
