import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { deadline, unlessAborted } from '../../lib/signals.js';
import { tarOfFiles } from '../../lib/tar.js';
import type { Driver, MachineSpec } from '../drivers/driver.js';
import { SCRIPTS } from '../drivers/guest-files.js';
import { Refusal } from './api.js';
import { attachmentFor } from './attachment.js';
import type { Held } from './held.js';
import { clusterNotes, type HoldOptions, hold, isRun } from './hold.js';
import type { ClusterImages } from './images.js';
import { type ClusterInstance, instanceName, STOP_SECONDS } from './instances.js';
import { kindIn, lost, markMade, wasMade } from './marks.js';
import type { Survey, Surveyor } from './survey.js';
import type { ClusterVolumes } from './volumes.js';

const POLL_MS = 500;

/** Passes its stdin to templates/incus/init, unless that has already received its scripts. */
const DELIVER = `cd /.berth/scripts; until [ -p parcel ] || [ -e supervise ]; do /.berth/bin/usleep 10000; cd /.berth/scripts; done
  [ -p parcel ] && /.berth/bin/cat >parcel && echo delivered || echo late`;

interface Options extends HoldOptions {
  ready(): Promise<Survey>;
  held: Held;
  surveyor: Surveyor;
  images: ClusterImages;
  volumes: ClusterVolumes;
  /** Returns the path of a machine's folder. */
  folderOf(id: string): string;
  bootSeconds: number;
}

/** Creates the driver that runs machines as instances on an Incus or LXD cluster. */
export function createIncusDriver(options: Options): Driver {
  const { exec, instances, images, surveyor, ready, held } = options;

  async function make(spec: MachineSpec, survey: Survey, target: string | undefined, signal: AbortSignal) {
    if (await wasMade(spec.folder)) throw lost("the machine's disk");
    const [name, image] = [instanceName(spec.id), await unlessAborted(images.of(spec, survey.kind), signal)];
    await instances.create(name, { survey, image, size: spec, target });
    return (await instances.get(name)) ?? Promise.reject(lost("the machine's disk"));
  }

  /**
   * Whether the cluster is migrating the instance. It stops, moves and restarts the instance itself, and abandons the
   * evacuation of the whole member if that is disturbed.
   */
  async function isOnItsWay(name: string): Promise<boolean> {
    if (!(await instances.areMoving())) return false;
    const found = await instances.get(name).catch(() => undefined);
    if (!found) return true;
    if (found.status === 'Running') return false;
    const isLeaving = (await surveyor.now()).members.some(
      ({ name, state }) => name === found.location && state !== 'online',
    );
    return isLeaving || 'volatile.evacuate.origin' in found.config;
  }

  /**
   * Sends the guest scripts, and resolves to whether the machine was waiting for them. It retries, because a virtual
   * machine rejects exec until its agent is up.
   */
  async function deliver(name: string, signal: AbortSignal): Promise<boolean> {
    const inTime = deadline(options.bootSeconds * 1000, signal);
    for (;;) {
      const stream = await exec(name, ['/.berth/bin/sh', '-c', DELIVER]).catch((error: unknown) =>
        error instanceof Refusal ? undefined : Promise.reject(error),
      );
      const heard = stream && text(stream.end(tarOfFiles(SCRIPTS)).take(10));
      const said = heard && (await unlessAborted(heard, inTime).finally(() => stream.destroy()));
      if (said) return said === 'delivered\n';
      if ((await instances.get(name))?.status !== 'Running') throw new Error('it ended at once');
      await sleep(POLL_MS, undefined, { signal: inTime }).catch(() => inTime.throwIfAborted());
    }
  }

  async function switchOn(spec: MachineSpec, signal: AbortSignal): Promise<ClusterInstance> {
    const [name, survey] = [instanceName(spec.id), await ready()];
    const found = await instances.get(name);
    const asItIs = found?.status === 'Running' && !spec.volume && instances.fits(found, survey, { size: spec });
    if (asItIs && (await deliver(name, signal))) return found;
    if (found && found.status !== 'Stopped') await instances.stop(name, STOP_SECONDS);

    const attachment = spec.volume && (await attachmentFor({ ...options, isHeld: held.has }, spec.volume, survey));
    const stopped = (found && (await instances.get(name))) ?? (await make(spec, survey, attachment?.member, signal));
    await markMade(spec.folder, stopped.type);
    await instances.fit(stopped, survey, { size: spec, volume: await attachment?.ready(stopped) });
    signal.throwIfAborted();
    await instances.set(name, 'start').catch(async (error: unknown) => {
      // The start may fail because the cluster has already restarted a guest that reset itself.
      if ((await instances.get(name))?.status !== 'Running') throw error;
    });
    const [started] = await Promise.all([instances.get(name), deliver(name, signal)]);
    return started ?? Promise.reject(lost("the machine's disk"));
  }

  return {
    async isolation(id) {
      const kind = (id && (await kindIn(options.folderOf(id)))) || (surveyor.last() ?? (await surveyor.now())).kind;
      return kind === 'virtual-machine'
        ? 'a virtual machine on the cluster'
        : "an unprivileged container on the cluster, which shares its host's kernel";
    },
    async prepare({ kit }) {
      await images.of({ image: kit, kit }, (await ready()).kind);
    },
    async waitFor({ id, folder, volume }, signal) {
      if (volume || !surveyor.last()?.clustered || !(await wasMade(folder))) return;
      while (await isOnItsWay(instanceName(id))) await sleep(POLL_MS, undefined, { signal });
    },
    start: (spec, signal) =>
      held.take(instanceName(spec.id), async () => {
        try {
          const { name, last_used_at: run, type } = await switchOn(spec, signal);
          return hold(options, { name, folder: spec.folder, run, isVm: type === 'virtual-machine' });
        } catch (error) {
          await instances.stop(instanceName(spec.id)).catch(() => {});
          throw error;
        }
      }),
    find: ({ id, folder }) =>
      held.take(instanceName(id), async () => {
        const [name, note] = [instanceName(id), await clusterNotes(folder).read()];
        // Assume that the machine is running unless the cluster says otherwise.
        const runs = (found: ClusterInstance | undefined): boolean => isRun(found, note?.run ?? '');
        if (!note || !(await instances.get(name).then(runs, () => true))) return undefined;
        const isVm = (await kindIn(folder)) === 'virtual-machine';
        return { ...hold(options, { name, folder, run: note.run, isVm }), note };
      }),
  };
}
