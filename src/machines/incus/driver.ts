import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { BerthError } from '../../lib/errors.js';
import { deadline, unlessAborted } from '../../lib/queue.js';
import { tarOfFiles } from '../../lib/small-tar.js';
import type { Driver, Instance, MachineSpec, VolumeSpec } from '../drivers/driver.js';
import { SCRIPTS } from '../drivers/guest-files.js';
import { Refusal } from './api.js';
import { clusterNotes, type HoldOptions, hold, isRun } from './hold.js';
import type { ClusterImages } from './images.js';
import { type ClusterInstance, instanceName, memberOf, STOP_SECONDS } from './instances.js';
import { kindIn, markMade, wasMade } from './marks.js';
import type { Survey, Surveyor } from './survey.js';
import { type ClusterVolume, type ClusterVolumes, volumeName } from './volumes.js';

const POLL_MS = 250;

/** Gives its stdin to templates/incus/init, unless that has had its scripts. */
const DELIVER = `cd /.berth/scripts; until [ -p parcel ] || [ -e supervise ]; do /.berth/bin/usleep 10000; cd /.berth/scripts; done
  [ -p parcel ] && /.berth/bin/cat >parcel && echo delivered || echo late`;

interface Options extends HoldOptions {
  ready(): Promise<Survey>;
  surveyor: Surveyor;
  images: ClusterImages;
  volumes: ClusterVolumes;
  /** Where a machine's folder is. */
  folderOf(id: string): string;
  bootSeconds: number;
}

function lost(what: string): BerthError {
  const fix = "Ask the server's operator whether it can be restored.";
  return new BerthError({ code: 'disk_lost', message: `The cluster no longer has ${what}.`, fix });
}

export function createIncusDriver(options: Options): Driver {
  const { exec, instances, images, volumes, surveyor, ready } = options;
  /** The names of the instances that this server has started or taken over. */
  const held = new Map<string, Instance>();

  function take(name: string, folder: string, run: string, isVm: boolean): Instance {
    const instance = hold(options, { name, folder, run, isVm });
    held.set(name, instance);
    void instance.ended.then(() => held.get(name) === instance && held.delete(name));
    return instance;
  }

  /** A cache on a member that is away is passed over. Data is waited for. */
  async function findVolume(wanted: VolumeSpec, survey: Survey): Promise<ClusterVolume | undefined> {
    const copies = await volumes.named(volumeName(wanted.kind, wanted.appId));
    const isOnline = ({ member }: ClusterVolume): boolean =>
      !member || survey.members.some(({ name, state }) => name === member && state === 'online');
    if (wanted.kind === 'cache') return copies.find(isOnline);
    if (copies.length === 0 && (await wasMade(wanted.folder))) throw lost("the app's volume");
    return copies[0];
  }

  /** A volume is mounted on one member at a time, so a machine goes to where that is. */
  async function memberFor(volume: ClusterVolume | undefined): Promise<string | undefined> {
    const user = volume?.users.find((name) => held.has(name));
    const beside = user && !volume?.member ? await instances.get(user) : undefined;
    return beside ? memberOf(beside) : volume?.member;
  }

  async function make(spec: MachineSpec, survey: Survey, volume: ClusterVolume | undefined, signal: AbortSignal) {
    if (await wasMade(spec.folder)) throw lost("the machine's disk");
    const image = await unlessAborted(images.of(spec, survey.kind), signal);
    const name = instanceName(spec.id);
    await instances.create(name, { survey, image, size: spec, target: await memberFor(volume) });
    return (await instances.get(name)) ?? Promise.reject(lost("the machine's disk"));
  }

  async function readyVolume(wanted: VolumeSpec, found: ClusterVolume | undefined, instance: ClusterInstance) {
    const name = volumeName(wanted.kind, wanted.appId);
    if (found) await volumes.grow(found, wanted.sizeMib);
    else await volumes.create(name, wanted.sizeMib, memberOf(instance));
    await markMade(wanted.folder, 'volume');
    // One that was given up while its member was out of reach may still be writing there.
    for (const user of found?.users ?? []) if (!held.has(user)) await instances.stop(user);
    return name;
  }

  /** The cluster stops a machine, moves it and starts it again, and gives up on the whole member if that is disturbed. */
  async function afterMoving(name: string, signal: AbortSignal): Promise<ClusterInstance | undefined> {
    for (;;) {
      const moving = await instances.areMoving();
      const found = await instances.get(name).catch((error: unknown) => (moving ? undefined : Promise.reject(error)));
      if (!moving || found?.status === 'Running') return found;
      await sleep(POLL_MS, undefined, { signal });
    }
  }

  /** Resolves to whether the machine was waiting for its scripts. A virtual machine refuses until its agent is up. */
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
    const mayBeMoving = survey.clustered && !spec.volume && (await wasMade(spec.folder));
    const found = await (mayBeMoving ? afterMoving(name, signal) : instances.get(name));
    const asItIs =
      found?.status === 'Running' && !spec.volume && instances.fits(found, survey, { ...spec, volume: undefined });
    if (asItIs && (await deliver(name, signal))) return found;
    if (found && found.status !== 'Stopped') await instances.stop(name, STOP_SECONDS);

    const volume = spec.volume && (await findVolume(spec.volume, survey));
    const stopped = (found && (await instances.get(name))) ?? (await make(spec, survey, volume, signal));
    await markMade(spec.folder, stopped.type);
    const attached = spec.volume && (await readyVolume(spec.volume, volume, stopped));
    await instances.fit(stopped, survey, { ...spec, volume: attached });
    signal.throwIfAborted();
    await instances.set(name, 'start');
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
    async start(spec, signal) {
      try {
        const { name, last_used_at: run, type } = await switchOn(spec, signal);
        return take(name, spec.folder, run, type === 'virtual-machine');
      } catch (error) {
        await instances.stop(instanceName(spec.id)).catch(() => {});
        throw error;
      }
    },
    async find({ id, folder }) {
      const [name, note] = [instanceName(id), await clusterNotes(folder).read()];
      const found = await instances.get(name).catch(() => 'unknown' as const);
      // While the cluster does not say otherwise, it runs.
      if (note && (found === 'unknown' || isRun(found, note.run)))
        return { ...take(name, folder, note.run, (await kindIn(folder)) === 'virtual-machine'), note };
      // Nothing would end one whose server died while starting it.
      if (found !== 'unknown' && found?.status === 'Running' && !(await instances.areMoving()))
        await instances.stop(name, STOP_SECONDS);
      return undefined;
    },
  };
}
