import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import { lazily } from '../../lib/async/lazy-imports.js';
import { BerthError } from '../../lib/errors.js';
import type { Driver } from '../drivers/driver.js';
import type { ImageStore } from '../images/image-store.js';
import { createIncusApi } from './api-client.js';
import { createClusterBootstrap } from './bootstrap.js';
import { type ClusterFolders, createClusterFolders } from './cluster-disks.js';
import { createClusterImages } from './cluster-images.js';
import { createIncusInspector, type IncusClusterInfo, type IncusInspector } from './cluster-info.js';
import { createClusterVolumes } from './cluster-volumes.js';
import { type DiskBackend, instanceDiskBackend, volumeDiskBackend } from './disk-backends.js';
import { createIncusExec } from './exec.js';
import { createIncusDriver } from './incus-driver.js';
import { createInstanceTracker } from './instance-tracker.js';
import { createClusterInstances, INSTANCE_STOP_SECONDS, instanceName } from './instances.js';

/** An Incus or LXD cluster. No request is sent to it until one is needed. */
export interface Incus {
  driver: Driver;
  folders: Record<'machines' | 'data' | 'caches', ClusterFolders>;
  /** Undefined on a server that has no cluster. `ready` then resolves to undefined too. */
  inspector: IncusInspector | undefined;
  /** Creates or updates Berth's project and network on the cluster, and resolves to the cluster's description. */
  ready(): Promise<IncusClusterInfo | undefined>;
  /** Stops a machine through the cluster, without contacting its guest. Resolves to whether it was running. */
  stop(id: string): Promise<boolean>;
  /**
   * Starts a background job that stops any of Berth's running instances that this server has neither started nor
   * adopted.
   */
  stopStrays(log: Logger): void;
  removeImage(hash: string): Promise<void>;
}

interface Options {
  images: ImageStore;
  /** Throws if this server may no longer be the main server, in which case another may be managing the machines. */
  checkIsMainServer?(): void;
  /** Aborts as soon as the server starts to shut down. */
  signal?: AbortSignal;
}

function throwNoCluster(): never {
  throw new BerthError({
    code: 'not_set_up',
    message: 'That is on an Incus cluster, but this server has no cluster configured.',
    fix: "The server's operator can set BERTH_INCUS_URL, or BERTH_RUNTIME=incus.",
  });
}

/**
 * Creates the cluster's driver and disk stores. On a server with no cluster configured, they throw when an operation
 * needs the cluster.
 */
export function openIncus({ storage, machines: { incus: config, network }, limits }: Config, options: Options): Incus {
  const { checkIsMainServer = () => {}, signal = new AbortController().signal } = options;
  const cluster = lazily(() => {
    const { project } = config ?? throwNoCluster();
    const api = createIncusApi(config ?? throwNoCluster(), checkIsMainServer);
    const inspector = createIncusInspector(api, config ?? throwNoCluster());
    const instances = createClusterInstances({ api, project, outbound: network.outbound });
    return {
      ...{ api, inspector, instances, ready: createClusterBootstrap({ api, inspector, project, network }) },
      exec: createIncusExec(api),
      tracker: createInstanceTracker({ instances, root: folders.machines.root }),
      volumes: createClusterVolumes({ api, inspector, project }),
      images: createClusterImages({ api, images: options.images }),
    };
  });
  const diskStore = (folder: string, backend: () => DiskBackend): ClusterFolders =>
    createClusterFolders(join(storage, 'incus', folder), () => ({ ...cluster(), backend: backend() }));
  const folders: Incus['folders'] = {
    machines: diskStore('machines', () => instanceDiskBackend(cluster().instances)),
    data: diskStore('volumes', () => volumeDiskBackend(cluster().volumes, 'data')),
    caches: diskStore('build-caches', () => volumeDiskBackend(cluster().volumes, 'cache')),
  };
  const driverOptions = { checkIsMainServer, signal, folderOf: folders.machines.path, bootSeconds: limits.bootTime };
  const rejectNoCluster = async (): Promise<never> => throwNoCluster();

  return {
    folders,
    driver: config
      ? createIncusDriver({ ...cluster(), ...driverOptions })
      : { isolation: rejectNoCluster, start: rejectNoCluster, find: rejectNoCluster },
    inspector: config && cluster().inspector,
    ready: async () => config && cluster().ready(),
    async stop(id) {
      const isRunning = (await cluster().instances.get(instanceName(id)))?.status === 'Running';
      if (isRunning) await cluster().instances.stop(instanceName(id), INSTANCE_STOP_SECONDS);
      return isRunning;
    },
    stopStrays: (log) => config && cluster().tracker.stopUntracked(log, signal),
    removeImage: async (hash) => config && cluster().images.remove(hash),
  };
}
