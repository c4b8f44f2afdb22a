import type { Changes, Listener, Topic } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import { createKeyedQueue } from '../lib/queue.js';

interface Named {
  id: string;
  name: string;
  public: boolean;
  /** Its hash. */
  password: string | null;
}

export interface AppRoute extends Named {
  kind: 'app';
}

export interface SiteRoute extends Named {
  kind: 'site';
  /** The live release's manifest, if there is one. */
  manifest: string | null;
  spa: boolean;
  /** The same for as long as the route gives the same answers, and never used by another route. */
  version: string;
}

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

function appsFrom(db: Db): Source {
  const all = db
    .selectFrom('apps')
    .leftJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
    .select(['id', 'name', 'public', 'password', 'spa', 'manifest', 'bundle']);
  let versions = 0;
  return async (only, before) =>
    (await (only === undefined ? all : all.where('id', '=', only)).execute()).map(
      ({ spa, manifest, bundle, ...named }): Route => {
        if (bundle) return { kind: 'app', ...named };
        const old = before(named.id);
        const sameAnswers =
          old?.kind === 'site' && old.public === named.public && old.spa === spa && old.manifest === manifest;
        return {
          kind: 'site',
          ...named,
          spa,
          manifest,
          version: sameAnswers ? old.version : (++versions).toString(36),
        };
      },
    );
}

function machinesFrom(db: Db): Source {
  const all = db.selectFrom('machines').select(['id', 'name', 'public', 'password', 'port']);
  return async (only) =>
    (await (only === undefined ? all : all.where('id', '=', only)).execute()).flatMap(({ name, ...route }): Route[] =>
      name === null ? [] : [{ kind: 'machine', name, ...route }],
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
