import type { Changes, Topic } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import { createKeyedQueue } from '../lib/queue.js';

interface Owned {
  name: string;
  ownerId: string;
  public: boolean;
}

export interface AppRoute extends Owned {
  kind: 'app';
  appId: string;
}

export interface SiteRoute extends Owned {
  kind: 'site';
  /** The live release's manifest, if there is one. */
  manifest: string | null;
  spa: boolean;
  /** The same for as long as the route gives the same answers, and never used by another route. */
  version: string;
}

export interface MachineRoute extends Owned {
  kind: 'machine';
  machineId: string;
  port: number;
}

export type Route = SiteRoute | AppRoute | MachineRoute;

/** Every name that the edge serves, in memory, so that a request needs no query. */
export interface Routes {
  get(name: string): Route | undefined;
}

/** Reads one id's route, or with none all of a kind. `before` gives the route that an id had. */
type Source = (id: string | undefined, before: (id: string) => Route | undefined) => Promise<[string, Route][]>;

function appsFrom(db: Db): Source {
  const all = db
    .selectFrom('apps')
    .leftJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
    .select(['id', 'name', 'owner_id as ownerId', 'public', 'spa', 'manifest', 'bundle']);
  let versions = 0;
  return async (only, before) =>
    (await (only === undefined ? all : all.where('id', '=', only)).execute()).map(
      ({ id, spa, manifest, bundle, ...owned }) => {
        if (bundle) return [id, { kind: 'app', appId: id, ...owned }];
        const old = before(id);
        const unchanged =
          old?.kind === 'site' &&
          old.name === owned.name &&
          old.public === owned.public &&
          old.spa === spa &&
          old.manifest === manifest;
        return [id, unchanged ? old : { kind: 'site', ...owned, spa, manifest, version: (++versions).toString(36) }];
      },
    );
}

function machinesFrom(db: Db): Source {
  const all = db.selectFrom('machines').select(['id as machineId', 'name', 'owner_id as ownerId', 'public', 'port']);
  return async (only) =>
    (await (only === undefined ? all : all.where('id', '=', only)).execute()).flatMap(
      ({ name, ...route }): [string, Route][] =>
        name === null ? [] : [[route.machineId, { kind: 'machine', name, ...route }]],
    );
}

export async function watchRoutes({ db, changes }: { db: Db; changes: Changes }): Promise<Routes> {
  const byName = new Map<string, Route>();
  // Reads take turns, so that an older one never lands after a newer.
  const queue = createKeyedQueue();

  async function follow(topic: Topic, source: Source): Promise<void> {
    const byId = new Map<string, Route>();
    const refresh = async (id: string | undefined): Promise<void> => {
      const fresh = await source(id, (each) => byId.get(each));
      for (const staleId of id === undefined ? [...byId.keys()] : [id]) {
        const stale = byId.get(staleId);
        byId.delete(staleId);
        // The name may have passed to something else, whose news came first.
        if (stale && byName.get(stale.name) === stale) byName.delete(stale.name);
      }
      for (const [freshId, route] of fresh) {
        byId.set(freshId, route);
        byName.set(route.name, route);
      }
    };
    const catchUp = (id: string | undefined): Promise<void> => queue.run('', () => refresh(id));
    changes.subscribe(topic, catchUp);
    await catchUp(undefined);
  }

  await Promise.all([follow('app', appsFrom(db)), follow('machine', machinesFrom(db))]);
  return { get: (name) => byName.get(name) };
}
