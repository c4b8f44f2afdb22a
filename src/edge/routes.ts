import { sql } from 'kysely';
import { ANONYMOUS_ID } from '../accounts/caller.js';
import type { App } from '../apps/apps.js';
import { releaseLabel } from '../apps/release-name.js';
import type { Changes, Listener, Topic } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import { createKeyedQueue } from '../lib/queue.js';

interface Named {
  id: string;
  name: string;
  public: boolean;
  /** Its hash. */
  password: string | null;
  /** The app that it is a preview of. */
  parentId: string | null;
  /** From this time on it answers 410. For one that has been taken down, it is 0. */
  goneAt: number;
}

export interface AppRoute extends Named {
  kind: 'app';
}

export interface SiteRoute extends Named {
  kind: 'site';
  /** The live release's manifest, if there is one. */
  manifest: string | null;
  spa: boolean;
  /** Search engines are asked to leave it out. */
  unlisted: boolean;
  /** It was published with no account. */
  anonymous: boolean;
  /** How many times each file can be fetched. */
  downloads: number | null;
  services: Pick<App, 'kv' | 'kv_read' | 'kv_write' | 'proxy' | 'stats'>;
  /** The manifests of the releases that are kept, by their labels. */
  releases: Map<string, string>;
  /** The same for as long as the route gives the same answers, and never used by another route. */
  version: string;
}

export type LiveSite = SiteRoute & { manifest: string };

export interface MachineRoute extends Named {
  kind: 'machine';
  port: number;
}

export type Route = SiteRoute | AppRoute | MachineRoute;

/** Every name that the edge serves, in memory, so that a request needs no query. */
export interface Routes {
  get(name: string): Route | undefined;
  withId(id: string): Route | undefined;
  /** The listener is called, and waited for, once the table has a change. With no id, any route may have changed. */
  onChange(listener: Listener): void;
}

/** Reads one id's route, or with none all of a kind. `before` gives the route that an id had. */
type Source = (id: string | undefined, before: (id: string) => Route | undefined) => Promise<Route[]>;

function goneAt(takedown: string | null, expires: Date | null): number {
  return takedown === null ? (expires?.getTime() ?? Number.POSITIVE_INFINITY) : 0;
}

export function isGone({ goneAt }: Route): boolean {
  return goneAt !== Number.POSITIVE_INFINITY && goneAt <= Date.now();
}

/** A site as one of its kept releases has it. */
export function atRelease(route: Route | undefined, label: string): SiteRoute | undefined {
  const manifest = route?.kind === 'site' && route.releases.get(label);
  return manifest ? { ...route, manifest, unlisted: true, version: `${route.version}/${label}` } : undefined;
}

function appsFrom(db: Db): Source {
  const all = db
    .selectFrom('apps')
    .leftJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
    .select([
      'id',
      'name',
      'public',
      'password',
      'spa',
      'manifest',
      'bundle',
      'parent_id as parentId',
      'owner_id',
      'expires_at',
      'takedown',
    ])
    .select(['downloads', 'kv', 'kv_read', 'kv_write', 'apps.proxy', 'stats'])
    .select(
      sql<[number, string][] | null>`(select json_agg(json_build_array(number, manifest)) from releases
      where app_id = apps.id and manifest is not null)`.as('kept'),
    );
  let versions = 0;
  return async (only, before) =>
    (await (only === undefined ? all : all.where('id', '=', only)).execute()).map((row): Route => {
      const { id, name, password, parentId, spa, manifest, bundle, kept, downloads } = row;
      const named = { id, name, public: row.public, password, parentId, goneAt: goneAt(row.takedown, row.expires_at) };
      if (bundle) return { kind: 'app', ...named };
      const anonymous = row.owner_id === ANONYMOUS_ID;
      const answers = { spa, manifest, downloads, anonymous, public: named.public, unlisted: anonymous };
      const services = { kv: row.kv, kv_read: row.kv_read, kv_write: row.kv_write, proxy: row.proxy, stats: row.stats };
      const old = before(named.id);
      const same =
        old?.kind === 'site' &&
        Object.entries(answers).every(([key, value]) => old[key as keyof typeof answers] === value);
      const releases = new Map(kept?.map(([number, hash]) => [releaseLabel(number, hash), hash]));
      return {
        kind: 'site',
        ...named,
        ...answers,
        services,
        releases,
        version: same ? old.version : (++versions).toString(36),
      };
    });
}

function machinesFrom(db: Db): Source {
  const all = db.selectFrom('machines').select(['id', 'name', 'public', 'password', 'port', 'takedown']);
  return async (only) =>
    (await (only === undefined ? all : all.where('id', '=', only)).execute()).flatMap(
      ({ name, takedown, ...route }): Route[] =>
        name === null ? [] : [{ kind: 'machine', name, parentId: null, goneAt: goneAt(takedown, null), ...route }],
    );
}

export async function watchRoutes({ db, changes }: { db: Db; changes: Changes }): Promise<Routes> {
  const byName = new Map<string, Route>();
  const listeners: Listener[] = [];
  // Reads take turns, so that an older one never lands after a newer.
  const queue = createKeyedQueue();

  async function follow(topic: Topic, source: Source): Promise<Map<string, Route>> {
    const byId = new Map<string, Route>();
    const refresh = async (id: string | undefined): Promise<void> => {
      const fresh = await source(id, (each) => byId.get(each));
      for (const staleId of id === undefined ? [...byId.keys()] : [id]) {
        const stale = byId.get(staleId);
        byId.delete(staleId);
        // The name may have passed to something else, whose news came first.
        if (stale && byName.get(stale.name) === stale) byName.delete(stale.name);
      }
      for (const route of fresh) {
        byId.set(route.id, route);
        byName.set(route.name, route);
      }
    };
    async function catchUp(id: string | undefined): Promise<void> {
      await queue.run('', () => refresh(id));
      await Promise.all(listeners.map((listener) => listener(id)));
    }
    changes.subscribe(topic, catchUp);
    await catchUp(undefined);
    return byId;
  }

  const [apps, machines] = await Promise.all([follow('app', appsFrom(db)), follow('machine', machinesFrom(db))]);
  return {
    get: (name) => byName.get(name),
    withId: (id) => apps.get(id) ?? machines.get(id),
    onChange: (listener) => void listeners.push(listener),
  };
}
