import { isDeepStrictEqual } from 'node:util';
import { z } from 'zod';
import type { MachineSize } from '../drivers/driver.js';
import { type IncusApi, IncusApiError, ignoreNotFound } from './api-client.js';
import type { ClusterImage } from './cluster-images.js';
import type { IncusClusterInfo } from './cluster-info.js';
import { type InstanceResources, type InstanceSettings, instanceSettings } from './instance-config.js';
import { withTemporarySnapshot } from './temporary-snapshot.js';

/** How long a guest gets to shut down cleanly. */
export const INSTANCE_STOP_SECONDS = 20;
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

/**
 * Returns the cluster member that has an instance or volume, for use as a request's `target`. Undefined on a standalone
 * server, and for a volume in a shared pool.
 */
export const memberOf = ({ location }: { location: string }): string | undefined =>
  location === 'none' ? undefined : location || undefined;

/** The cluster's instances, which hold machines and snapshots. A snapshot is an instance that is never started. */
export interface ClusterInstances {
  get(name: string): Promise<ClusterInstance | undefined>;
  /** Creates an instance. With no `target`, the cluster chooses the member. */
  create(
    name: string,
    options: { survey: IncusClusterInfo; image: ClusterImage; size: MachineSize; target?: string },
  ): Promise<void>;
  /** Whether the instance's configuration already matches `resources`. */
  isConfigured(instance: ClusterInstance, survey: IncusClusterInfo, resources: InstanceResources): boolean;
  /** Updates the instance's configuration to match `resources`. The instance must be stopped. */
  configure(instance: ClusterInstance, survey: IncusClusterInfo, resources: InstanceResources): Promise<void>;
  setState(name: string, action: 'start' | 'freeze' | 'unfreeze'): Promise<void>;
  /**
   * Stops an instance, and resolves once it is stopped or gone. It gets `seconds` to shut down cleanly before it is
   * forced.
   */
  stop(name: string, seconds?: number): Promise<void>;
  /** Copies an instance on the same member, where the two can share blocks. */
  copy(from: ClusterInstance, to: string): Promise<void>;
  remove(name: string): Promise<void>;
  listRunning(): Promise<string[]>;
  /** Returns the disk usage, or 0 if the pool does not report it. */
  usedMib(name: string): Promise<number>;
  /** Whether the cluster is evacuating or restoring a member. */
  isMigrationInProgress(): Promise<boolean>;
}

export function createClusterInstances(options: {
  api: IncusApi;
  project: string;
  outbound: boolean;
}): ClusterInstances {
  const { api, project } = options;
  const get: ClusterInstances['get'] = (name) => api.get(`/instances/${name}`, INSTANCE).catch(ignoreNotFound);
  const isStopped = async (name: string): Promise<boolean> => ((await get(name))?.status ?? 'Stopped') === 'Stopped';

  /** Returns the settings that the instance should have, or undefined if it already has them. */
  function updatedSettings(
    { type, config, devices }: ClusterInstance,
    survey: IncusClusterInfo,
    resources: InstanceResources,
  ): InstanceSettings | undefined {
    const creation = { kind: type, pool: devices.root?.pool ?? '', imageMib: Number(config['image.berth_mib']) };
    const wanted = instanceSettings({ ...options, ...survey }, creation, resources);
    const merged = { config: { ...config, ...wanted.config }, devices: wanted.devices };
    return isDeepStrictEqual(merged, { config, devices }) ? undefined : merged;
  }

  async function stop(name: string, seconds = 0): Promise<void> {
    const stopOptions = seconds > 0 ? { timeout: seconds } : { force: true };
    try {
      await api.change('PUT', `/instances/${name}/state`, { action: 'stop', ...stopOptions });
    } catch (error) {
      if (!(error instanceof IncusApiError)) throw error;
      if (await isStopped(name)) return;
      if (seconds === 0) throw error;
      await stop(name);
    }
  }

  return {
    get,
    stop,
    create: (name, { survey, image, size, target }) => {
      const creation = { kind: survey.kind, pool: survey.pool.name, imageMib: image.mib };
      const settings = instanceSettings({ ...options, ...survey }, creation, { size });
      const source = { type: 'image', fingerprint: image.fingerprint };
      return api.change(
        'POST',
        '/instances',
        { name, type: survey.kind, source, profiles: [], ...settings },
        { target },
      );
    },
    isConfigured: (instance, survey, resources) => !updatedSettings(instance, survey, resources),
    async configure(instance, survey, resources) {
      const { name, architecture, profiles } = instance;
      const settings = updatedSettings(instance, survey, resources);
      if (settings) await api.change('PUT', `/instances/${name}`, { architecture, profiles, ...settings });
    },
    setState: (name, action) => api.change('PUT', `/instances/${name}/state`, { action }),
    copy(from, name) {
      // Give the copy no network device. It gets one when it is started, and until then an export of it can be restored
      // on a cluster with different bridges.
      const body = { name, type: from.type, profiles: [], devices: { eth0: { type: 'none' } } };
      const copyOf = (source: string): Promise<void> =>
        api.change(
          'POST',
          '/instances',
          { ...body, source: { type: 'copy', source, project, instance_only: true } },
          { target: memberOf(from) },
        );
      // Copy from a temporary snapshot, because a virtual machine cannot be copied directly while it runs, even if it
      // is frozen.
      return withTemporarySnapshot(api, { path: `/instances/${from.name}` }, (snapshot) =>
        copyOf(`${from.name}/${snapshot}`),
      );
    },
    async remove(name) {
      const found = await get(name);
      if (found && found.status !== 'Stopped') await stop(name);
      if (found) await api.change('DELETE', `/instances/${name}`).catch(ignoreNotFound);
    },
    async listRunning() {
      const all = await api.get('/instances', z.array(INSTANCE.pick({ name: true, status: true })), { recursion: '1' });
      return all.filter(({ status }) => status === 'Running').map(({ name }) => name);
    },
    async usedMib(name) {
      const state = await api.get(`/instances/${name}/state`, STATE).catch(ignoreNotFound);
      return Math.max(0, Math.ceil((state?.disk?.root?.usage ?? 0) / MIB));
    },
    async isMigrationInProgress() {
      const { running } = await api.get('/operations', OPERATIONS, { recursion: '1', project: 'default' });
      return !!running?.some(({ description }) => /^(Evacuating|Restoring|Healing) cluster/.test(description));
    },
  };
}
