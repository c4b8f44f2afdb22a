import type { App } from '../apps/apps.js';
import type { Release } from '../apps/releases.js';
import type { AppVariables } from '../apps/variables.js';
import type { Db } from '../db/schema.js';
import type { Launch } from './instance.js';

/** A stored release that has processes. */
export interface Runnable {
  launch: Launch;
  bundle: string;
}

/** Turns stored releases into what the runner needs to start them. */
export interface Launches {
  /** Returns the runnable form of a release, or undefined for a static site's release. */
  of(app: App, release: Release | undefined): Runnable | undefined;
  /** Returns an app's live release. Undefined if it is a static site, or if the app has been removed. */
  live(appId: string): Promise<Runnable | undefined>;
  liveAppIds(): Promise<string[]>;
}

export function createLaunches({ db, variables }: { db: Db; variables: AppVariables }): Launches {
  const live = db
    .selectFrom('apps')
    .innerJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
    .where('bundle', 'is not', null);

  function of(app: App, release: Release | undefined): Runnable | undefined {
    if (!release?.bundle || !release.image || !release.spec) return undefined;
    const { number, fingerprint, image, spec, bundle, env } = release;
    return {
      bundle,
      launch: { app, release: number, fingerprint, image, spec, variables: variables.open(app.id, env) },
    };
  }

  return {
    of,
    async live(appId) {
      const own = live.where('apps.id', '=', appId);
      const [app, release] = await Promise.all([
        own.selectAll('apps').executeTakeFirst(),
        own.selectAll('releases').executeTakeFirst(),
      ]);
      return app && of(app, release);
    },
    liveAppIds: async () => (await live.select('apps.id').execute()).map(({ id }) => id),
  };
}
