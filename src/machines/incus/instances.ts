import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { Size } from '../drivers/driver.js';
import { type Api, Refusal, unlessMissing } from './api.js';
import { bridgeOf } from './groundwork.js';
import type { ClusterImage } from './images.js';
import type { Kind, Survey } from './survey.js';

const MAX_PROCESSES = 1024;
/** How long a guest gets to shut down when its host asks. */
export const STOP_SECONDS = 20;
const MIB = 2 ** 20;

const strings = z.record(z.string(), z.string());
const INSTANCE = z.object({
  name: z.string(),
  type: z.enum(['container', 'virtual-machine']),
  architecture: z.string(),
  /** Such as Running, Frozen or Stopped. */
  status: z.string(),
  location: z.string(),
  /** When it was last started, and so a name for this run of it. */
  last_used_at: z.string(),
  config: strings,
  devices: z.record(z.string(), strings),
  profiles: z.array(z.string()),
});
const STATE = z.object({ disk: z.record(z.string(), z.object({ usage: z.number() })).nullish() });
const OPERATIONS = z.object({ running: z.array(z.object({ description: z.string() })).nullish() });

export type ClusterInstance = z.infer<typeof INSTANCE>;

type Settings = Pick<ClusterInstance, 'config' | 'devices'>;

export const instanceName = (id: string): string => `m-${id}`;

/** The member that has it, for a request's `target`. */
export const memberOf = ({ location }: { location: string }): string | undefined =>
  location === 'none' ? undefined : location || undefined;

/** What a machine is given at each start. */
export interface Fitting extends Size {
  /** The name of a volume, in the same pool as its disk. */
  volume?: string;
}

/** Machines and snapshots as the cluster has them. A snapshot is an instance that is never started. */
export interface Instances {
  get(name: string): Promise<ClusterInstance | undefined>;
  /** With no `target`, the cluster chooses the member. */
  create(name: string, how: { survey: Survey; image: ClusterImage; size: Size; target?: string }): Promise<void>;
  fits(instance: ClusterInstance, survey: Survey, fitting: Fitting): boolean;
  /** Call it for one that is stopped. */
  fit(instance: ClusterInstance, survey: Survey, fitting: Fitting): Promise<void>;
  set(name: string, action: 'start' | 'freeze' | 'unfreeze'): Promise<void>;
  /** Resolves once it is stopped or gone. It first gets `seconds` to shut down by itself. */
  stop(name: string, seconds?: number): Promise<void>;
  /** The copy is made beside the original, where the two can share blocks. */
  copy(from: ClusterInstance, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  /** 0 where the pool does not say. */
  usedMib(name: string): Promise<number>;
  /** Whether the cluster is moving a member's machines away, or back. */
  areMoving(): Promise<boolean>;
}

function configOf(kind: Kind, { product }: Survey, { cpus, memoryMib }: Size): Record<string, string> {
  const common = {
    'limits.cpu': `${cpus}`,
    'limits.memory': `${memoryMib}MiB`,
    // Berth starts what should be running, since a guest cannot go on without its keys.
    'boot.autostart': 'false',
    [product === 'lxd' ? 'security.devlxd' : 'security.guestapi']: 'false',
  };
  if (kind === 'virtual-machine') return { ...common, 'security.secureboot': 'false' };
  return {
    ...common,
    // The number alone only pins it to that many cores, and not at once.
    'limits.cpu.allowance': `${cpus * 100}ms/100ms`,
    'limits.memory.swap': 'false',
    'limits.processes': `${MAX_PROCESSES}`,
    'security.privileged': 'false',
    'security.nesting': 'false',
    // The tenant may well install another /sbin/init.
    'raw.lxc': 'lxc.init.cmd = /.berth/bin/sh /.berth/init container',
  };
}

export function createInstances(options: { api: Api; project: string; outbound: boolean }): Instances {
  const { api, project, outbound } = options;
  const get: Instances['get'] = (name) => api.get(`/instances/${name}`, INSTANCE).catch(unlessMissing);
  const isDown = async (name: string): Promise<boolean> => ((await get(name))?.status ?? 'Stopped') === 'Stopped';

  function settingsOf(
    kind: Kind,
    survey: Survey,
    root: { pool: string; imageMib: number },
    fitting: Fitting,
  ): Settings {
    const [{ pool, imageMib }, { diskMib, volume }] = [root, fitting];
    const eth0 = {
      ...{ type: 'nic', name: 'eth0', network: bridgeOf(project) },
      ...{ 'security.port_isolation': 'true', 'security.mac_filtering': 'true', 'security.ipv4_filtering': 'true' },
    };
    const needsCd = kind === 'virtual-machine' && survey.product !== 'lxd';
    const devices = {
      root: { type: 'disk', path: '/', pool, size: `${imageMib + diskMib}MiB` },
      ...(outbound && { eth0 }),
      ...(volume && { volume: { type: 'disk', path: '/.berth-volume', pool, source: volume } }),
      ...(needsCd && { agent: { type: 'disk', source: 'agent:config' } }),
    };
    return { devices, config: { ...configOf(kind, survey, fitting), 'cluster.evacuate': volume ? 'auto' : 'migrate' } };
  }

  /** Undefined if it needs no change. */
  function refitted(
    { type, config, devices }: ClusterInstance,
    survey: Survey,
    fitting: Fitting,
  ): Settings | undefined {
    const root = { pool: devices.root?.pool ?? '', imageMib: Number(config['image.berth_mib']) };
    const wanted = settingsOf(type, survey, root, fitting);
    const whole = { config: { ...config, ...wanted.config }, devices: wanted.devices };
    return isDeepStrictEqual(whole, { config, devices }) ? undefined : whole;
  }

  async function stop(name: string, seconds = 0): Promise<void> {
    const how = seconds > 0 ? { timeout: seconds } : { force: true };
    try {
      await api.change('PUT', `/instances/${name}/state`, { action: 'stop', ...how });
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      if (await isDown(name)) return;
      if (seconds === 0) throw error;
      await stop(name);
    }
  }

  return {
    get,
    stop,
    create: (name, { survey, image, size, target }) => {
      const root = { pool: survey.pool.name, imageMib: image.mib };
      const settings = settingsOf(survey.kind, survey, root, { ...size, volume: undefined });
      const source = { type: 'image', fingerprint: image.fingerprint };
      return api.change(
        'POST',
        '/instances',
        { name, type: survey.kind, source, profiles: [], ...settings },
        { target },
      );
    },
    fits: (instance, survey, fitting) => !refitted(instance, survey, fitting),
    async fit(instance, survey, fitting) {
      const { name, architecture, profiles } = instance;
      const settings = refitted(instance, survey, fitting);
      if (settings) await api.change('PUT', `/instances/${name}`, { architecture, profiles, ...settings });
    },
    set: (name, action) => api.change('PUT', `/instances/${name}/state`, { action }),
    copy: (from, name) => {
      const source = { type: 'copy', source: from.name, project, instance_only: true };
      return api.change(
        'POST',
        '/instances',
        { name, type: from.type, source, profiles: [] },
        { target: memberOf(from) },
      );
    },
    async remove(name) {
      if (!(await isDown(name))) await stop(name);
      await api.change('DELETE', `/instances/${name}`).catch(unlessMissing);
    },
    async usedMib(name) {
      const state = await api.get(`/instances/${name}/state`, STATE).catch(unlessMissing);
      return Math.max(0, Math.ceil((state?.disk?.root?.usage ?? 0) / MIB));
    },
    async areMoving() {
      const { running } = await api.get('/operations', OPERATIONS, { recursion: '1', project: 'default' });
      return !!running?.some(({ description }) => /^(Evacuating|Restoring|Healing) cluster/.test(description));
    },
  };
}
