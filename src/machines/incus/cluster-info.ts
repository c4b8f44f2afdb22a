import { z } from 'zod';
import type { IncusConfig } from '../../config/incus-config.js';
import { BerthError } from '../../lib/errors.js';
import { type IncusApi, ignoreNotFound } from './api-client.js';

const CACHE_MS = 10_000;

const SERVER = z.object({
  auth: z.string(),
  config: z.record(z.string(), z.unknown()).nullish(),
  environment: z
    .object({
      addresses: z.array(z.string()).nullable(),
      driver: z.string(),
      server: z.string(),
      server_clustered: z.boolean(),
      server_name: z.string(),
      server_version: z.string(),
    })
    .optional(),
});
const MEMBERS = z.array(z.object({ server_name: z.string(), url: z.string(), status: z.string() }));
const RESOURCES = z.object({ cpu: z.object({ total: z.number() }), memory: z.object({ total: z.number() }) });
const PROFILE = z.object({ devices: z.record(z.string(), z.record(z.string(), z.string())) });
const POOL = z.object({ name: z.string(), driver: z.string() });

export type IncusInstanceType = 'virtual-machine' | 'container';

export interface IncusMember {
  name: string;
  address: string | null;
  /** The cluster's status for the member, in lower case, such as online, offline or evacuated. */
  state: string;
  /**
   * The member's hardware and configuration, or undefined if it has never responded. `capsArchives` is true if the
   * member writes disk exports to a dedicated volume instead of its system disk.
   */
  has?: { kvm: boolean; cpus: number; memoryMib: number; version: string; capsArchives: boolean; addresses: string[] };
}

/** A description of a cluster. A standalone Incus or LXD server counts as a cluster of one. */
export interface IncusClusterInfo {
  product: string;
  clustered: boolean;
  members: IncusMember[];
  /** The instance type for new machines. */
  kind: IncusInstanceType;
  pool: z.infer<typeof POOL>;
}

/** Queries the cluster for its members, instance type and storage pool, and caches the result. */
export interface IncusInspector {
  /** Returns a result that is at most a few seconds old. */
  recent(): Promise<IncusClusterInfo>;
  /** Queries the cluster now. */
  now(): Promise<IncusClusterInfo>;
  /** Returns the last successful result, without making a request. */
  last(): IncusClusterInfo | undefined;
}

const notSetUp = (message: string, fix: string): BerthError => new BerthError({ code: 'not_set_up', message, fix });

export function createIncusInspector(api: IncusApi, config: IncusConfig): IncusInspector {
  const inDefault = { project: 'default' };
  let last: IncusClusterInfo | undefined;
  let recent: { at: number; survey: Promise<IncusClusterInfo> } | undefined;

  async function describeServer(
    target?: string,
  ): Promise<NonNullable<z.infer<typeof SERVER>['environment']> & { capsArchives: boolean }> {
    const { auth, environment, config: serverConfig } = await api.get('', SERVER, { ...inDefault, target });
    if (auth === 'trusted' && environment)
      return { ...environment, capsArchives: !!serverConfig?.['storage.backups_volume'] };
    const fix = "The server's operator can add it there, with 'config trust add'.";
    throw notSetUp("The cluster that runs machines does not trust this server's certificate.", fix);
  }

  async function inspectMember(target: string | undefined): Promise<IncusMember['has']> {
    const resources = api.get('/resources', RESOURCES, { ...inDefault, target });
    const [{ driver, addresses, capsArchives, server_version: version }, { cpu, memory }] = await Promise.all([
      describeServer(target),
      resources,
    ]);
    const memoryMib = Math.floor(memory.total / 2 ** 20);
    return {
      kvm: driver.includes('qemu'),
      cpus: cpu.total,
      memoryMib,
      version,
      capsArchives,
      addresses: addresses ?? [],
    };
  }

  async function listMembers(): Promise<IncusMember[]> {
    const listed = await api.get('/cluster/members', MEMBERS, { ...inDefault, recursion: '1' });
    return Promise.all(
      listed.map(async ({ server_name: name, url, status }) => {
        const fresh = status === 'Offline' ? undefined : await inspectMember(name).catch(() => undefined);
        const has = fresh ?? last?.members.find((member) => member.name === name)?.has;
        return { name, address: new URL(url).host, state: status.toLowerCase(), has };
      }),
    );
  }

  async function findPool(): Promise<IncusClusterInfo['pool']> {
    const defaultPool = async (): Promise<string | undefined> =>
      Object.values((await api.get('/profiles/default', PROFILE, inDefault)).devices).find(({ path }) => path === '/')
        ?.pool;
    const name = config.pool ?? (await defaultPool());
    const found = name && (await api.get(`/storage-pools/${name}`, POOL, inDefault).catch(ignoreNotFound));
    if (found) return found;
    const fix = "The server's operator can make one, and name it in BERTH_INCUS_POOL.";
    throw notSetUp(`The cluster that runs machines has no storage pool${name ? ` named ${name}` : ''}.`, fix);
  }

  async function inspect(): Promise<IncusClusterInfo> {
    const { server: product, server_clustered: clustered, server_name: name } = await describeServer();
    const all = clustered
      ? await listMembers()
      : [{ name, address: null, state: 'online', has: await inspectMember(undefined) }];
    // Virtual machines need KVM on every member, because the cluster may put a machine on any of them or move it later.
    // Members that have never responded are ignored.
    const hasKvm = all.some(({ has }) => has) && all.every(({ has }) => has?.kvm ?? true);
    const kind = config.kind === 'vm' || (config.kind === 'auto' && hasKvm) ? 'virtual-machine' : 'container';
    last = { product, clustered, members: all, kind, pool: await findPool() };
    return last;
  }

  function now(): Promise<IncusClusterInfo> {
    const entry = { at: performance.now(), survey: inspect() };
    recent = entry;
    entry.survey.catch(() => {
      if (recent === entry) recent = undefined;
    });
    return entry.survey;
  }

  return {
    now,
    recent: () => (recent && performance.now() - recent.at < CACHE_MS ? recent.survey : now()),
    last: () => last,
  };
}
