import { join } from 'node:path';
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
import { createClusterImages } from './images.js';
import { createInstances, instanceName, STOP_SECONDS } from './instances.js';
import { createSurveyor, type Survey, type Surveyor } from './survey.js';
import { createClusterVolumes } from './volumes.js';

/** An Incus or LXD cluster. Nothing is asked of it until it is needed. */
export interface Incus {
  driver: Driver;
  folders: Record<'machines' | 'data' | 'caches', ClusterFolders>;
  /** Undefined on a server that has no cluster, as is what `ready` gives there. */
  surveyor: Surveyor | undefined;
  /** Sets up Berth's project and its network, or brings them up to date. */
  ready(): Promise<Survey | undefined>;
  /** Shuts a machine down without a word to its guest, and resolves to whether it was running. */
  stop(id: string): Promise<boolean>;
  forgetImage(hash: string): Promise<void>;
}

interface Options {
  images: ImageStore;
  /** Throws while another server could have the machines. */
  checkInCharge?(): void;
  signal?: AbortSignal;
}

function noCluster(): never {
  throw new BerthError({
    code: 'not_set_up',
    message: 'That is on an Incus cluster, and this server has not been told of one.',
    fix: "The server's operator can set BERTH_INCUS_URL, or BERTH_RUNTIME=incus.",
  });
}

export function openIncus({ storage, machines: { incus: config, network }, limits }: Config, options: Options): Incus {
  const { checkInCharge = () => {}, signal = new AbortController().signal } = options;
  const reach = lazily(() => {
    const { project } = config ?? noCluster();
    const api = createApi(config ?? noCluster(), checkInCharge);
    const surveyor = createSurveyor(api, config ?? noCluster());
    return {
      ...{ api, surveyor, ready: groundwork({ api, surveyor, project, network }) },
      exec: executor(api),
      instances: createInstances({ api, project, outbound: network.outbound }),
      volumes: createClusterVolumes({ api, surveyor }),
      images: createClusterImages({ api, images: options.images }),
    };
  });
  const folders = {
    machines: createClusterFolders(join(storage, 'incus/machines'), 'machines', reach),
    data: createClusterFolders(join(storage, 'incus/volumes'), 'data', reach),
    caches: createClusterFolders(join(storage, 'incus/build-caches'), 'cache', reach),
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
    forgetImage: async (hash) => config && reach().images.forget(hash),
  };
}
