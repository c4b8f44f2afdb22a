import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { Size } from '../drivers/driver.js';
import { type Api, Refusal, unlessMissing } from './api.js';
import type { ClusterImage } from './images.js';
import { type Fitting, type Settings, settingsOf } from './settings.js';
import { withSnapshot } from './snapshot.js';
import type { Survey } from './survey.js';

/** How long a guest gets to shut down cleanly. */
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
  /** When the instance was last started, which identifies its current boot. */
  last_used_at: z.string(),
  config: strings,
  devices: z.record(z.string(), strings),
  profiles: z.array(z.string()),
});
const STATE = z.object({ disk: z.record(z.string(), z.object({ usage: z.number() })).nullish() });
const OPERATIONS = z.object({ running: z.array(z.object({ description: z.string() })).nullish() });

export type ClusterInstance = z.infer<typeof INSTANCE>;

export const instanceName = (id: string): string => `m-${id}`;

/** Returns the cluster member that has an instance or volume, for use as a request's `target`. */
export const memberOf = ({ location }: { location: string }): string | undefined =>
  location === 'none' ? undefined : location || undefined;

/** The cluster's instances, which hold machines and snapshots. A snapshot is an instance that is never started. */
export interface Instances {
  get(name: string): Promise<ClusterInstance | undefined>;
  /** Creates an instance. With no `target`, the cluster chooses the member. */
  create(name: string, how: { survey: Survey; image: ClusterImage; size: Size; target?: string }): Promise<void>;
  /** Whether the instance's configuration already matches `resources`. */
  fits(instance: ClusterInstance, survey: Survey, fitting: Fitting): boolean;
  /** Updates the instance's configuration to match `resources`. The instance must be stopped. */
  fit(instance: ClusterInstance, survey: Survey, fitting: Fitting): Promise<void>;
  set(name: string, action: 'start' | 'freeze' | 'unfreeze'): Promise<void>;
  /**
   * Stops an instance, and resolves once it is stopped or gone. It gets `seconds` to shut down cleanly before it is
   * forced.
   */
  stop(name: string, seconds?: number): Promise<void>;
  /** Copies an instance on the same member, where the two can share blocks. */
  copy(from: ClusterInstance, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  running(): Promise<string[]>;
  /** Returns the disk usage, or 0 if the pool does not report it. */
  usedMib(name: string): Promise<number>;
  /** Whether the cluster is evacuating or restoring a member. */
  areMoving(): Promise<boolean>;
}

export function createInstances(options: { api: Api; project: string; outbound: boolean }): Instances {
  const { api, project } = options;
  const get: Instances['get'] = (name) => api.get(`/instances/${name}`, INSTANCE).catch(unlessMissing);
  const isDown = async (name: string): Promise<boolean> => ((await get(name))?.status ?? 'Stopped') === 'Stopped';

  /** Returns the settings that the instance should have, or undefined if it already has them. */
  function refitted(
    { type, config, devices }: ClusterInstance,
    survey: Survey,
    fitting: Fitting,
  ): Settings | undefined {
    const build = { kind: type, pool: devices.root?.pool ?? '', imageMib: Number(config['image.berth_mib']) };
    const wanted = settingsOf({ ...options, ...survey }, build, fitting);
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
      const build = { kind: survey.kind, pool: survey.pool.name, imageMib: image.mib };
      const settings = settingsOf({ ...options, ...survey }, build, { size });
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
    copy(from, name) {
      // Give the copy no network device until it is started, so that its archive can be restored on a cluster with
      // different bridges.
      const asked = { name, type: from.type, profiles: [], devices: { eth0: { type: 'none' } } };
      const copyOf = (source: string): Promise<void> =>
        api.change(
          'POST',
          '/instances',
          { ...asked, source: { type: 'copy', source, project, instance_only: true } },
          { target: memberOf(from) },
        );
      // A virtual machine cannot be copied while it runs, even if it is frozen.
      return withSnapshot(api, { path: `/instances/${from.name}` }, (snapshot) => copyOf(`${from.name}/${snapshot}`));
    },
    async remove(name) {
      const found = await get(name);
      if (found && found.status !== 'Stopped') await stop(name);
      if (found) await api.change('DELETE', `/instances/${name}`).catch(unlessMissing);
    },
    async running() {
      const all = await api.get('/instances', z.array(INSTANCE.pick({ name: true, status: true })), { recursion: '1' });
      return all.filter(({ status }) => status === 'Running').map(({ name }) => name);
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
