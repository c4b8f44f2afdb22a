import { z } from 'zod';
import { BerthError } from '../../lib/errors.js';
import type { IncusConfig } from '../../lib/incus-config.js';
import { type Api, unlessMissing } from './api.js';

const FRESH_MS = 10_000;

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

export type Kind = 'virtual-machine' | 'container';

export interface Member {
  name: string;
  address: string | null;
  /** The cluster's status for the member, in lower case, such as online, offline or evacuated. */
  state: string;
  /** The member's hardware and configuration. Undefined if it has never responded. */
  has?: { kvm: boolean; cpus: number; memoryMib: number; version: string; capsArchives: boolean; addresses: string[] };
}

/** A description of a cluster. A standalone Incus or LXD server counts as a cluster of one. */
export interface Survey {
  product: string;
  clustered: boolean;
  members: Member[];
  /** The instance type for new machines. */
  kind: Kind;
  pool: z.infer<typeof POOL>;
}

/** Queries the cluster for its members, instance type and storage pool, and caches the result. */
export interface Surveyor {
  /** Returns a result that is at most a few seconds old. */
  recent(): Promise<Survey>;
  /** Queries the cluster now. */
  now(): Promise<Survey>;
  /** Returns the last successful result, without making a request. */
  last(): Survey | undefined;
}

const notSetUp = (message: string, fix: string): BerthError => new BerthError({ code: 'not_set_up', message, fix });

export function createSurveyor(api: Api, config: IncusConfig): Surveyor {
  const inDefault = { project: 'default' };
  let last: Survey | undefined;
  let recent: { at: number; survey: Promise<Survey> } | undefined;

  async function describe(
    target?: string,
  ): Promise<NonNullable<z.infer<typeof SERVER>['environment']> & { capsArchives: boolean }> {
    const { auth, environment, config: own } = await api.get('', SERVER, { ...inDefault, target });
    if (auth === 'trusted' && environment) return { ...environment, capsArchives: !!own?.['storage.backups_volume'] };
    const fix = "The server's operator can add it there, with 'config trust add'.";
    throw notSetUp("The cluster that runs machines does not trust this server's certificate.", fix);
  }

  async function measure(target: string | undefined): Promise<Member['has']> {
    const resources = api.get('/resources', RESOURCES, { ...inDefault, target });
    const [{ driver, addresses, capsArchives, server_version: version }, { cpu, memory }] = await Promise.all([
      describe(target),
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

  async function members(): Promise<Member[]> {
    const listed = await api.get('/cluster/members', MEMBERS, { ...inDefault, recursion: '1' });
    return Promise.all(
      listed.map(async ({ server_name: name, url, status }) => {
        const fresh = status === 'Offline' ? undefined : await measure(name).catch(() => undefined);
        const has = fresh ?? last?.members.find((member) => member.name === name)?.has;
        return { name, address: new URL(url).host, state: status.toLowerCase(), has };
      }),
    );
  }

  async function pool(): Promise<Survey['pool']> {
    const usual = async (): Promise<string | undefined> =>
      Object.values((await api.get('/profiles/default', PROFILE, inDefault)).devices).find(({ path }) => path === '/')
        ?.pool;
    const name = config.pool ?? (await usual());
    const found = name && (await api.get(`/storage-pools/${name}`, POOL, inDefault).catch(unlessMissing));
    if (found) return found;
    const fix = "The server's operator can make one, and name it in BERTH_INCUS_POOL.";
    throw notSetUp(`The cluster that runs machines has no storage pool${name ? ` named ${name}` : ''}.`, fix);
  }

  async function take(): Promise<Survey> {
    const { server: product, server_clustered: clustered, server_name: name } = await describe();
    const all = clustered ? await members() : [{ name, address: null, state: 'online', has: await measure(undefined) }];
    // The cluster may put a machine on any member, and move it to any other.
    const hasKvm = all.some(({ has }) => has) && all.every(({ has }) => has?.kvm ?? true);
    const kind = config.kind === 'vm' || (config.kind === 'auto' && hasKvm) ? 'virtual-machine' : 'container';
    last = { product, clustered, members: all, kind, pool: await pool() };
    return last;
  }

  function now(): Promise<Survey> {
    const taken = { at: performance.now(), survey: take() };
    recent = taken;
    taken.survey.catch(() => {
      if (recent === taken) recent = undefined;
    });
    return taken.survey;
  }

  return {
    now,
    recent: () => (recent && performance.now() - recent.at < FRESH_MS ? recent.survey : now()),
    last: () => last,
  };
}
