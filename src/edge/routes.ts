import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import { createKeyedQueue } from '../lib/queue.js';

export interface Route {
  name: string;
  /** The live release's manifest, if there is one. */
  manifest: string | null;
  spa: boolean;
  /** The same for as long as the route gives the same answers, and never used by another route. */
  version: string;
}

/** Every name that the edge serves, in memory, so that a request needs no query. */
export interface Routes {
  get(name: string): Route | undefined;
}

export async function watchRoutes({ db, changes }: { db: Db; changes: Changes }): Promise<Routes> {
  const byName = new Map<string, Route>();
  const byId = new Map<string, Route>();
  // Reads take turns, so that an older one never lands after a newer.
  const queue = createKeyedQueue();
  let versions = 0;

  async function refresh(id: string | undefined): Promise<void> {
    const all = db
      .selectFrom('apps')
      .leftJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
      .select(['id', 'name', 'spa', 'manifest']);
    const rows = await (id === undefined ? all : all.where('id', '=', id)).execute();

    const before = new Map(id === undefined ? byId : [[id, byId.get(id)]]);
    for (const [staleId, stale] of before) {
      byId.delete(staleId);
      // The name may have passed to another app, whose news came first.
      if (stale && byName.get(stale.name) === stale) byName.delete(stale.name);
    }
    for (const { id: appId, name, spa, manifest } of rows) {
      const old = before.get(appId);
      const unchanged = old?.name === name && old.spa === spa && old.manifest === manifest;
      const route = unchanged ? old : { name, spa, manifest, version: (++versions).toString(36) };
      byId.set(appId, route);
      byName.set(name, route);
    }
  }

  const catchUp = (id: string | undefined): Promise<void> => queue.run('', () => refresh(id));
  changes.subscribe('app', catchUp);
  await catchUp(undefined);
  return { get: (name) => byName.get(name) };
}
