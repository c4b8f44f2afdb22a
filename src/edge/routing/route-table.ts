import { sql } from 'kysely';
import { ANONYMOUS_ACCOUNT_ID } from '../../core/accounts/caller.js';
import type { App } from '../../core/apps/apps.js';
import { releaseLabel } from '../../core/apps/release-name.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { ChangeFeed, ChangeListener, ChangeTopic } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';

interface RouteBase {
  id: string;
  name: string;
  public: boolean;
  /** The hash of the password, if one is set. */
  password: string | null;
  /** For a preview, the id of its parent app. */
  parentId: string | null;
  /** The time from which the route answers 410 Gone. It is 0 after a takedown, and Infinity if there is no expiry. */
  goneAt: number;
}

export interface AppRoute extends RouteBase {
  kind: 'app';
}

export interface SiteRoute extends RouteBase {
  kind: 'site';
  /** The live release's manifest, if there is one. */
  manifest: string | null;
  spa: boolean;
  /** Whether search engines are asked not to index the site. */
  unlisted: boolean;
  /** Whether the site was published without an account. */
  anonymous: boolean;
  /** How many times each file can be downloaded, or null for no limit. */
  downloads: number | null;
  services: Pick<App, 'kv' | 'kv_read' | 'kv_write' | 'proxy' | 'stats'>;
  /** The manifests of the retained releases, by release label. */
  releases: Map<string, string>;
  /** A cache key that changes whenever the route's responses may change. No two routes share one. */
  version: string;
}

export type LiveSite = SiteRoute & { manifest: string };

export interface MachineRoute extends RouteBase {
  kind: 'machine';
  port: number;
}

export type Route = SiteRoute | AppRoute | MachineRoute;

/** The routes of all sites, apps and machines. They are kept in memory, so that a request needs no database query. */
export interface RouteTable {
  get(name: string): Route | undefined;
  getById(id: string): Route | undefined;
  /**
   * Adds a listener that is called, and awaited, after each change to the table. The listener receives the id of the
   * changed route, or undefined if any route may have changed.
   */
  onChange(listener: ChangeListener): void;
}

/**
 * Loads the route with the given id, or all routes of one kind if `id` is undefined. `previous` looks up a route as it
 * was before this load.
 */
type RouteLoader = (id: string | undefined, previous: (id: string) => Route | undefined) => Promise<Route[]>;

function goneAt(takedown: string | null, expires: Date | null): number {
  return takedown === null ? (expires?.getTime() ?? Number.POSITIVE_INFINITY) : 0;
}

export function isGone({ goneAt }: Route): boolean {
  return goneAt !== Number.POSITIVE_INFINITY && goneAt <= Date.now();
}

/** Returns a site's route pinned to one of its retained releases, or undefined if there is no such release. */
export function routeAtRelease(route: Route | undefined, label: string): SiteRoute | undefined {
  const manifest = route?.kind === 'site' && route.releases.get(label);
  return manifest ? { ...route, manifest, unlisted: true, version: `${route.version}/${label}` } : undefined;
}

function appRouteLoader(db: Db): RouteLoader {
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
  return async (onlyId, previous) =>
    (await (onlyId === undefined ? all : all.where('id', '=', onlyId)).execute()).map((row): Route => {
      const { id, name, password, parentId, spa, manifest, bundle, kept, downloads } = row;
      const base = { id, name, public: row.public, password, parentId, goneAt: goneAt(row.takedown, row.expires_at) };
      if (bundle) return { kind: 'app', ...base };
      const anonymous = row.owner_id === ANONYMOUS_ACCOUNT_ID;
      const responseInputs = { spa, manifest, downloads, anonymous, public: base.public, unlisted: anonymous };
      const services = { kv: row.kv, kv_read: row.kv_read, kv_write: row.kv_write, proxy: row.proxy, stats: row.stats };
      const old = previous(base.id);
      const isUnchanged =
        old?.kind === 'site' &&
        Object.entries(responseInputs).every(([key, value]) => old[key as keyof typeof responseInputs] === value);
      const releases = new Map(kept?.map(([number, hash]) => [releaseLabel(number, hash), hash]));
      return {
        kind: 'site',
        ...base,
        ...responseInputs,
        services,
        releases,
        version: isUnchanged ? old.version : (++versions).toString(36),
      };
    });
}

function machineRouteLoader(db: Db): RouteLoader {
  const all = db.selectFrom('machines').select(['id', 'name', 'public', 'password', 'port', 'takedown']);
  return async (onlyId) =>
    (await (onlyId === undefined ? all : all.where('id', '=', onlyId)).execute()).flatMap(
      ({ name, takedown, ...route }): Route[] =>
        name === null ? [] : [{ kind: 'machine', name, parentId: null, goneAt: goneAt(takedown, null), ...route }],
    );
}

/** Loads the route table, and keeps it current as apps and machines change. */
export async function openRouteTable({ db, changes }: { db: Db; changes: ChangeFeed }): Promise<RouteTable> {
  const byName = new Map<string, Route>();
  const listeners: ChangeListener[] = [];
  // Loads run one at a time, so that an older result never overwrites a newer one.
  const queue = createKeyedQueue();

  async function follow(topic: ChangeTopic, load: RouteLoader): Promise<Map<string, Route>> {
    const byId = new Map<string, Route>();
    const refresh = async (id: string | undefined): Promise<void> => {
      const fresh = await load(id, (each) => byId.get(each));
      for (const staleId of id === undefined ? [...byId.keys()] : [id]) {
        const stale = byId.get(staleId);
        byId.delete(staleId);
        // Another app or machine may have taken the name, and its change may have been applied first.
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

  const [apps, machines] = await Promise.all([
    follow('app', appRouteLoader(db)),
    follow('machine', machineRouteLoader(db)),
  ]);
  return {
    get: (name) => byName.get(name),
    getById: (id) => apps.get(id) ?? machines.get(id),
    onChange: (listener) => void listeners.push(listener),
  };
}
