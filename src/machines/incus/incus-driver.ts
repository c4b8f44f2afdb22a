import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { tarOfFiles } from '../../lib/fs/tar.js';
import type { Driver, MachineSpec } from '../drivers/driver.js';
import { GUEST_SCRIPTS } from '../drivers/guest-files.js';
import { IncusApiError } from './api-client.js';
import type { ClusterImages } from './cluster-images.js';
import type { IncusClusterInfo, IncusInspector } from './cluster-info.js';
import type { ClusterVolumes } from './cluster-volumes.js';
import { diskLostError, markDiskCreated, readDiskKind, wasDiskCreated } from './disk-marker.js';
import {
  clusterRuntimeState,
  createInstanceHandle,
  type InstanceHandleOptions,
  isSameBoot,
} from './instance-handle.js';
import type { InstanceTracker } from './instance-tracker.js';
import { type ClusterInstance, INSTANCE_STOP_SECONDS, instanceName } from './instances.js';
import { planVolumeAttachment } from './volume-attachment.js';

const POLL_MS = 500;

/**
 * Runs in the guest, and passes the tar of guest scripts on its stdin to the init process (templates/incus/init)
 * through the pipe `parcel`. Prints "delivered", or "late" if init already has its scripts.
 */
const DELIVER_SCRIPT = `cd /.berth/scripts; until [ -p parcel ] || [ -e supervise ]; do /.berth/bin/usleep 10000; cd /.berth/scripts; done
  [ -p parcel ] && /.berth/bin/cat >parcel && echo delivered || echo late`;

interface Options extends InstanceHandleOptions {
  ready(): Promise<IncusClusterInfo>;
  tracker: InstanceTracker;
  inspector: IncusInspector;
  images: ClusterImages;
  volumes: ClusterVolumes;
  /** Returns the path of a machine's folder. */
  folderOf(id: string): string;
  bootSeconds: number;
}

/** Creates the driver that runs machines as instances on an Incus or LXD cluster. */
export function createIncusDriver(options: Options): Driver {
  const { exec, instances, images, inspector, ready, tracker } = options;

  async function createInstance(
    spec: MachineSpec,
    survey: IncusClusterInfo,
    target: string | undefined,
    signal: AbortSignal,
  ) {
    if (await wasDiskCreated(spec.folder)) throw diskLostError("the machine's disk");
    const [name, image] = [instanceName(spec.id), await unlessAborted(images.ensure(spec, survey.kind), signal)];
    await instances.create(name, { survey, image, size: spec, target });
    return (await instances.get(name)) ?? Promise.reject(diskLostError("the machine's disk"));
  }

  /**
   * Whether the cluster is moving the instance to another member. Berth must leave it alone meanwhile: the cluster
   * stops, moves and restarts the instance itself, and abandons the evacuation of the whole member if anything
   * interferes.
   */
  async function isMigrating(name: string): Promise<boolean> {
    if (!(await instances.isMigrationInProgress())) return false;
    const found = await instances.get(name).catch(() => undefined);
    if (!found) return true;
    if (found.status === 'Running') return false;
    const isOnOfflineMember = (await inspector.now()).members.some(
      ({ name, state }) => name === found.location && state !== 'online',
    );
    return isOnOfflineMember || 'volatile.evacuate.origin' in found.config;
  }

  /**
   * Sends the guest scripts to a booting instance. Resolves to false if it already had them. This retries, because a
   * virtual machine rejects commands until its Incus agent is up.
   */
  async function deliverScripts(name: string, signal: AbortSignal): Promise<boolean> {
    const timeout = timeoutSignal(options.bootSeconds * 1000, signal);
    for (;;) {
      const stream = await exec(name, ['/.berth/bin/sh', '-c', DELIVER_SCRIPT]).catch((error: unknown) =>
        error instanceof IncusApiError ? undefined : Promise.reject(error),
      );
      const reading = stream && text(stream.end(tarOfFiles(GUEST_SCRIPTS)).take(10));
      const output = reading && (await unlessAborted(reading, timeout).finally(() => stream.destroy()));
      if (output) return output === 'delivered\n';
      if ((await instances.get(name))?.status !== 'Running') throw new Error('it stopped right after starting');
      await sleep(POLL_MS, undefined, { signal: timeout }).catch(() => timeout.throwIfAborted());
    }
  }

  async function startInstance(spec: MachineSpec, signal: AbortSignal): Promise<ClusterInstance> {
    const [name, survey] = [instanceName(spec.id), await ready()];
    const found = await instances.get(name);
    const canReuse =
      found?.status === 'Running' && !spec.volume && instances.isConfigured(found, survey, { size: spec });
    if (canReuse && (await deliverScripts(name, signal))) return found;
    if (found && found.status !== 'Stopped') await instances.stop(name, INSTANCE_STOP_SECONDS);

    const attachment =
      spec.volume && (await planVolumeAttachment({ ...options, isActive: tracker.has }, spec.volume, survey));
    const stopped =
      (found && (await instances.get(name))) ?? (await createInstance(spec, survey, attachment?.member, signal));
    await markDiskCreated(spec.folder, stopped.type);
    await instances.configure(stopped, survey, { size: spec, volume: await attachment?.prepare(stopped) });
    signal.throwIfAborted();
    await instances.setState(name, 'start').catch(async (error: unknown) => {
      // If the guest rebooted, Incus may already have started it again, which makes this start fail. The error is
      // ignored if the instance is running.
      if ((await instances.get(name))?.status !== 'Running') throw error;
    });
    const [started] = await Promise.all([instances.get(name), deliverScripts(name, signal)]);
    return started ?? Promise.reject(diskLostError("the machine's disk"));
  }

  return {
    async isolation(id) {
      const kind =
        (id && (await readDiskKind(options.folderOf(id)))) || (inspector.last() ?? (await inspector.now())).kind;
      return kind === 'virtual-machine'
        ? 'a virtual machine on the cluster'
        : "an unprivileged container on the cluster, which shares its host's kernel";
    },
    async prepare({ kit }) {
      await images.ensure({ image: kit, kit }, (await ready()).kind);
    },
    async waitUntilIdle({ id, folder, volume }, signal) {
      if (volume || !inspector.last()?.clustered || !(await wasDiskCreated(folder))) return;
      while (await isMigrating(instanceName(id))) await sleep(POLL_MS, undefined, { signal });
    },
    start: (spec, signal) =>
      tracker.track(instanceName(spec.id), async () => {
        try {
          const { name, last_used_at: run, type } = await startInstance(spec, signal);
          return createInstanceHandle(options, { name, folder: spec.folder, run, isVm: type === 'virtual-machine' });
        } catch (error) {
          await instances.stop(instanceName(spec.id)).catch(() => {});
          throw error;
        }
      }),
    find: ({ id, folder }) =>
      tracker.track(instanceName(id), async () => {
        const [name, state] = [instanceName(id), await clusterRuntimeState(folder).read()];
        // Assume that the machine is running unless the cluster says otherwise.
        const isStillRunning = (found: ClusterInstance | undefined): boolean => isSameBoot(found, state?.run ?? '');
        if (!state || !(await instances.get(name).then(isStillRunning, () => true))) return undefined;
        const isVm = (await readDiskKind(folder)) === 'virtual-machine';
        return { ...createInstanceHandle(options, { name, folder, run: state.run, isVm }), state };
      }),
  };
}
