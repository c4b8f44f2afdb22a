import type { App } from '../apps/apps.js';
import type { Attempt, Release } from '../apps/releases.js';
import type { Builder, BuildRequest, Recipe } from '../builds/builder.js';
import { type Hazards, hazardWarnings } from '../builds/hazards.js';
import type { Shell } from '../builds/shell.js';
import { sourceTar } from '../builds/source-tar.js';
import type { Transcript } from '../builds/transcript.js';
import type { ObjectReader } from '../git/object-reader.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import type { Variables } from '../machines/environment.js';

/** The state of one deploy in progress. */
export interface Job {
  app: App;
  attempt: Attempt;
  live: Release | undefined;
  reader: ObjectReader;
  /** The app's own environment variables, without those that Berth adds. */
  variables: Variables;
  fresh: boolean;
  allowSecrets: boolean;
  /** True for a site published without an account. */
  anonymous: boolean;
  hazards: Hazards;
  /** True while the deploy is building, during which a newer push may cancel it. */
  building: boolean;
  /** Receives the output of the tenant's programs. */
  transcript: Transcript;
  say(line: string): void;
  signal: AbortSignal;
}

export interface BuildParts {
  builder: Builder;
  addresses: Addresses;
  limits: Limits;
}

/** Streams a git tree as a tar, and records its hazards in the job. */
export function sourceOf({ reader, hazards }: Job, tree: string, limits: Limits): AsyncGenerator<Buffer> {
  return sourceTar({ reader, tree, hazards, maxBytes: limits.site });
}

export function warnOfHazards({ hazards, say }: Job): void {
  for (const warning of hazardWarnings(hazards)) say(`Warning: ${warning}`);
}

/** Runs a recipe in a build machine, then calls `collect` to read the result from that machine. */
export async function runBuild<T>(
  job: Job,
  { tree, recipe, image, onLoaded }: { tree: string; recipe: Recipe; image: string; onLoaded?(): void },
  { builder, addresses, limits }: BuildParts,
  collect: (shell: Shell) => Promise<T>,
): Promise<T> {
  const { app, attempt, fresh, transcript, say, signal } = job;
  const { commit, branch, fingerprint, number } = attempt.release;
  const about = {
    BERTH_NAME: app.name,
    BERTH_URL: addresses.url(app.name),
    BERTH_RELEASE: `${number}`,
    BERTH_COMMIT: commit,
    BERTH_BRANCH: branch,
  };
  const request: BuildRequest = {
    ...{ app, fingerprint, image, recipe, fresh, transcript, say, signal },
    variables: { ...job.variables, ...about },
    source: sourceOf(job, tree, limits),
    onLoaded() {
      warnOfHazards(job);
      onLoaded?.();
    },
  };
  return builder.build(request, collect).finally(() => {
    job.building = false;
  });
}

/** Returns the name of the advisory lock that makes an app's deploys run one at a time. */
export function deployLock(appId: string): string {
  return `deploy ${appId}`;
}
