import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { App } from '../../core/apps/apps.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import type { Release, ReleaseAttempt } from '../../core/apps/releases.js';
import type { ObjectReader } from '../../storage/git/object-reader.js';
import type { BuildShell } from '../builds/build-shell.js';
import type { Builder, BuildRequest, Recipe } from '../builds/builder.js';
import { hazardWarnings, type SourceHazards } from '../builds/source-hazards.js';
import { sourceTar } from '../builds/source-tar.js';
import type { Transcript } from '../builds/transcript.js';

/** The state of one deploy in progress. */
export interface DeployJob {
  app: App;
  attempt: ReleaseAttempt;
  /** The release that was live when this deploy began, if any. */
  live: Release | undefined;
  reader: ObjectReader;
  /** The app's own environment variables, without those that Berth adds. */
  variables: EnvVariables;
  /** If true, the build starts with an empty cache. */
  fresh: boolean;
  allowSecrets: boolean;
  /** True for a site published without an account. */
  anonymous: boolean;
  hazards: SourceHazards;
  /** True while the deploy is building. A newer push cancels the deploy only during that time. */
  building: boolean;
  /** Receives the output of the tenant's programs. */
  transcript: Transcript;
  progress(line: string): void;
  signal: AbortSignal;
}

export interface BuildDependencies {
  builder: Builder;
  addresses: Addresses;
  limits: Limits;
}

/** Streams a git tree as a tar, and records likely problems with its files in `job.hazards`. */
export function streamSource({ reader, hazards }: DeployJob, tree: string, limits: Limits): AsyncGenerator<Buffer> {
  return sourceTar({ reader, tree, hazards, maxBytes: limits.site });
}

export function reportHazards({ hazards, progress }: DeployJob): void {
  for (const warning of hazardWarnings(hazards)) progress(`Warning: ${warning}`);
}

/** Runs a recipe in a build machine, then calls `collect` to read the result from that machine. */
export async function runBuild<T>(
  job: DeployJob,
  { tree, recipe, image, onLoaded }: { tree: string; recipe: Recipe; image: string; onLoaded?(): void },
  { builder, addresses, limits }: BuildDependencies,
  collect: (shell: BuildShell) => Promise<T>,
): Promise<T> {
  const { app, attempt, fresh, transcript, progress, signal } = job;
  const { commit, branch, fingerprint, number } = attempt.release;
  const berthVariables = {
    BERTH_NAME: app.name,
    BERTH_URL: addresses.url(app.name),
    BERTH_RELEASE: `${number}`,
    BERTH_COMMIT: commit,
    BERTH_BRANCH: branch,
  };
  const request: BuildRequest = {
    ...{ app, fingerprint, image, recipe, fresh, transcript, progress, signal },
    variables: { ...job.variables, ...berthVariables },
    source: streamSource(job, tree, limits),
    onSourceLoaded() {
      reportHazards(job);
      onLoaded?.();
    },
  };
  return builder.build(request, collect).finally(() => {
    job.building = false;
  });
}

/** Returns the name of the advisory lock that makes an app's deploys run one at a time. */
export function deployLockName(appId: string): string {
  return `deploy ${appId}`;
}
