import type { App } from '../../core/apps/apps.js';
import type { AppVariables } from '../../core/apps/env-vars.js';
import type { Release } from '../../core/apps/releases.js';
import type { Db } from '../../storage/db/schema.js';
import type { ReleaseSpec } from './app-instance.js';

/** A stored release that has processes. */
export interface RunnableRelease {
  releaseSpec: ReleaseSpec;
  bundle: string;
}

/** Turns stored releases into what the runner needs to start them. */
export interface RunnableReleases {
  /** Returns the runnable form of a release, or undefined for a static site's release. */
  fromRelease(app: App, release: Release | undefined): RunnableRelease | undefined;
  /** Returns an app's live release. Undefined if it is a static site, or if the app has been removed. */
  live(appId: string): Promise<RunnableRelease | undefined>;
  liveAppIds(): Promise<string[]>;
}

export function createRunnableReleases({ db, appVariables }: { db: Db; appVariables: AppVariables }): RunnableReleases {
  const live = db
    .selectFrom('apps')
    .innerJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
    .where('bundle', 'is not', null);

  function fromRelease(app: App, release: Release | undefined): RunnableRelease | undefined {
    if (!release?.bundle || !release.image || !release.spec) return undefined;
    const { number, fingerprint, image, spec, bundle, env } = release;
    return {
      bundle,
      releaseSpec: { app, release: number, fingerprint, image, spec, variables: appVariables.decrypt(app.id, env) },
    };
  }

  return {
    fromRelease,
    async live(appId) {
      const appQuery = live.where('apps.id', '=', appId);
      const [app, release] = await Promise.all([
        appQuery.selectAll('apps').executeTakeFirst(),
        appQuery.selectAll('releases').executeTakeFirst(),
      ]);
      return app && fromRelease(app, release);
    },
    liveAppIds: async () => (await live.select('apps.id').execute()).map(({ id }) => id),
  };
}
