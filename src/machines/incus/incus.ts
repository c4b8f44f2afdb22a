import { join } from 'node:path';
import type { Logger } from 'pino';
import type { Config } from '../../lib/config.js';
import { BerthError } from '../../lib/errors.js';
import { lazily } from '../../lib/on-demand.js';
import type { Driver } from '../drivers/driver.js';
import type { ImageStore } from '../images/store.js';
import { createApi } from './api.js';
import { createIncusDriver } from './driver.js';
import { executor } from './exec.js';
import { type ClusterFolders, createClusterFolders } from './folders.js';
import { groundwork } from './groundwork.js';
import { createHeld } from './held.js';
import { createClusterImages } from './images.js';
import { createInstances, instanceName, STOP_SECONDS } from './instances.js';
import { instanceShelf, type Shelf, volumeShelf } from './shelves.js';
import { createSurveyor, type Survey, type Surveyor } from './survey.js';
import { createClusterVolumes } from './volumes.js';

/** An Incus or LXD cluster. No request is sent to it until one is needed. */
export interface Incus {
  driver: Driver;
  folders: Record<'machines' | 'data' | 'caches', ClusterFolders>;
  /** Undefined on a server that has no cluster. `ready` then resolves to undefined too. */
  surveyor: Surveyor | undefined;
  /** Creates or updates Berth's project and network. */
  ready(): Promise<Survey | undefined>;
  /** Stops a machine through the cluster, without contacting its guest. Resolves to whether it was running. */
  stop(id: string): Promise<boolean>;
  /** From now on, stops any of Berth's instances that this server has not started or adopted. */
  stopStrays(log: Logger): void;
  forgetImage(hash: string): Promise<void>;
}

interface Options {
  images: ImageStore;
  /** Throws if another server may be managing the machines. */
  checkInCharge?(): void;
  /** Aborts as soon as the server starts to shut down. */
  signal?: AbortSignal;
}

function noCluster(): never {
  throw new BerthError({
    code: 'not_set_up',
    message: 'That is on an Incus cluster, but this server has no cluster configured.',
    fix: "The server's operator can set BERTH_INCUS_URL, or BERTH_RUNTIME=incus.",
  });
}

/** Wires up the cluster's driver and disk stores. On a server with no cluster, using them throws. */
export function openIncus({ storage, machines: { incus: config, network }, limits }: Config, options: Options): Incus {
  const { checkInCharge = () => {}, signal = new AbortController().signal } = options;
  const reach = lazily(() => {
    const { project } = config ?? noCluster();
    const api = createApi(config ?? noCluster(), checkInCharge);
    const surveyor = createSurveyor(api, config ?? noCluster());
    const instances = createInstances({ api, project, outbound: network.outbound });
    return {
      ...{ api, surveyor, instances, ready: groundwork({ api, surveyor, project, network }) },
      exec: executor(api),
      held: createHeld({ instances, root: folders.machines.root }),
      volumes: createClusterVolumes({ api, surveyor, project }),
      images: createClusterImages({ api, images: options.images }),
    };
  });
  const shelved = (folder: string, shelf: () => Shelf): ClusterFolders =>
    createClusterFolders(join(storage, 'incus', folder), () => ({ ...reach(), shelf: shelf() }));
  const folders: Incus['folders'] = {
    machines: shelved('machines', () => instanceShelf(reach().instances)),
    data: shelved('volumes', () => volumeShelf(reach().volumes, 'data')),
    caches: shelved('build-caches', () => volumeShelf(reach().volumes, 'cache')),
  };
  const own = { checkInCharge, signal, folderOf: folders.machines.path, bootSeconds: limits.bootTime };
  const absent = async (): Promise<never> => noCluster();

  return {
    folders,
    driver: config ? createIncusDriver({ ...reach(), ...own }) : { isolation: absent, start: absent, find: absent },
    surveyor: config && reach().surveyor,
    ready: async () => config && reach().ready(),
    async stop(id) {
      const runs = (await reach().instances.get(instanceName(id)))?.status === 'Running';
      if (runs) await reach().instances.stop(instanceName(id), STOP_SECONDS);
      return runs;
    },
    stopStrays: (log) => config && reach().held.stopOthers(log, signal),
    forgetImage: async (hash) => config && reach().images.forget(hash),
  };
}
