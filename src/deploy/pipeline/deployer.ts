import type { Logger } from 'pino';
import type { Addresses } from '../../config/addresses.js';
import { ANONYMOUS_ACCOUNT_ID, type Caller } from '../../core/accounts/caller.js';
import { type App, repositoryIdOf } from '../../core/apps/apps.js';
import type { AppVariables } from '../../core/apps/env-vars.js';
import type { AppLogs } from '../../core/apps/logs.js';
import { createLineSanitizer } from '../../core/apps/redact-output.js';
import type { Release } from '../../core/apps/releases.js';
import { isOnlyFiles } from '../../core/apps/rules/site-rules.js';
import { countDeploy, type Meters, stopwatch } from '../../core/quotas/meters.js';
import { BerthError } from '../../lib/errors.js';
import { printable, quoted } from '../../lib/text/strings.js';
import { formatCount } from '../../lib/text/units.js';
import { createKeyedCounter } from '../../lib/throttling/keyed-counter.js';
import { toUserError } from '../../lib/user-errors.js';
import { type CertificateStates, certificateText } from '../../services/tls/certificate-status.js';
import { type Commit, type ObjectReader, withObjectReader } from '../../storage/git/object-reader.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { emptyHazards } from '../builds/source-hazards.js';
import { createTranscript } from '../builds/transcript.js';
import { planDeploy } from '../plan/plan.js';
import type { ActiveDeploys } from './active-deploys.js';
import { type AppReleaseOptions, createAppReleaser } from './app-releaser.js';
import { type DeployJob, deployLockName } from './deploy-job.js';
import { addFailureHints, checkPlanAgainstLive } from './failure-hints.js';
import type { GarbageCollector } from './garbage-collector.js';
import { createSiteReleaser, type SiteReleaseOptions } from './site-releaser.js';

export interface DeployRequest {
  appId: string;
  caller: Caller;
  /** Builds with an empty cache. */
  fresh?: boolean;
  /** Keeps the live release's code, and changes only its environment variables. */
  sameCode?: boolean;
  /** Serves files even if they appear to contain credentials. */
  allowSecrets?: boolean;
  /** True for an upload. Uploaded files are served even if there is no index.html. */
  uploaded?: boolean;
  /** A git object reader that is already open on the repository. Passing one saves starting another git process. */
  reader?: ObjectReader;
  progress(line: string): void;
  signal: AbortSignal;
}

export interface DeployResult {
  name: string;
  url: string;
  release: number;
  commit: string;
}

/** Runs deploys. Pushes, uploads and redeploys all go through it. */
export interface Deployer {
  /**
   * Makes the tip of the app's deploy branch live. Deploys of one app run one at a time, and each reads the tip when it
   * starts, so the last to finish leaves the latest commit live. A failure or an abort leaves the live release
   * unchanged.
   */
  deploy(request: DeployRequest): Promise<DeployResult>;
  /** Finds the deploys that were interrupted by a server crash, and marks them as failed. */
  recover(): Promise<void>;
}

export interface DeployerOptions extends SiteReleaseOptions, AppReleaseOptions {
  appLogs: AppLogs;
  appVariables: AppVariables;
  repositories: Repositories;
  activeDeploys: ActiveDeploys;
  garbageCollector: GarbageCollector;
  certificates: CertificateStates;
  meters: Meters;
  log: Logger;
}

export function formatLiveMessage({ url, release }: Pick<DeployResult, 'url' | 'release'>): string {
  return `Live at ${url} (release ${release})`;
}

export function createDeployer(options: DeployerOptions): Deployer {
  const { apps, releases, appLogs, locks, git, repositories, activeDeploys, garbageCollector, addresses, limits, log } =
    options;
  const { meters } = options;
  const queue = meters.queues.deploys;
  const queued = createKeyedCounter();
  const releaseSite = createSiteReleaser(options);
  const releaseApp = createAppReleaser(options);

  /**
   * Tells the user if the app's HTTPS certificate is not valid yet. A deploy never waits for the certificate authority,
   * or fails because of it.
   */
  async function reportCertificate(name: string, progress: (line: string) => void): Promise<void> {
    const certificate = await options.certificates.stateOf(`${name}.${addresses.domain}`).catch(() => undefined);
    if (certificate && certificate.state !== 'valid') progress(`HTTPS certificate: ${certificateText(certificate)}`);
  }

  async function planAndRelease(
    job: DeployJob,
    commit: Commit,
    earlier: Release | undefined,
    uploaded = false,
  ): Promise<void> {
    const { app, reader, progress } = job;
    if (earlier?.image && earlier.spec)
      return releaseApp.fromRelease(job, { ...earlier, image: earlier.image, spec: earlier.spec });
    await options.checkTree(reader, commit.tree);
    const plan = await planDeploy(reader, { ...app, dir: job.attempt.release.dir }, commit.tree, {
      url: addresses.url(app.name),
      allowPlainFiles: uploaded || (!!job.live?.manifest && (await isOnlyFiles(options.manifests, job.live.manifest))),
      serveAsIs: job.anonymous,
    });
    if (app.takedown !== null) progress(`Warning: An administrator has taken ${app.name} down, so it answers 410.`);
    else if (app.expires_at && app.expires_at.getTime() <= Date.now())
      progress(
        `Warning: This site has expired, and answers 410. To serve it again: ${addresses.ssh()}set ${app.name} expires=never`,
      );
    job.building = plan.recipe !== undefined && !earlier;
    if (plan.summary) progress(plan.summary);
    checkPlanAgainstLive(job, plan);
    for (const warning of plan.warnings) progress(`Warning: ${warning}`);
    return plan.kind === 'app' ? releaseApp.fromSource(job, plan) : releaseSite(job, plan);
  }

  async function runDeploy(
    reader: ObjectReader,
    app: App,
    request: DeployRequest,
    onJob: (job: DeployJob) => void,
  ): Promise<DeployResult> {
    const { caller, signal, fresh = false, allowSecrets = false } = request;
    const live = await releases.find(app.id, app.live_release);
    if (live?.bundle) options.machineHost.checkRunsHere();
    const earlier = request.sameCode ? live : undefined;
    const { branch, dir } = earlier ?? app;
    const reusedCommit = earlier?.bundle ? { oid: earlier.commit, tree: '', subject: earlier.subject } : undefined;
    const commit =
      reusedCommit ?? (branch === null ? undefined : await reader.commit(earlier?.commit ?? `refs/heads/${branch}`));
    if (branch === null || !commit) throw earlier ? commitMissingError(app) : nothingPushedError(app, addresses);
    const source = { app_id: app.id, commit: commit.oid, subject: printable(commit.subject), branch, dir };
    const attempt = await releases.begin({
      ...source,
      fingerprint: caller.fingerprint,
      env: app.env,
      cause: earlier ? 'variables' : 'code',
    });

    const { number } = attempt.release;
    const logWriter = appLogs.writer(app.id, number, 'deploy');
    const variables = options.appVariables.decrypt(app.id, app.env);
    const progress = (line: string, stream: 'deploy' | 'build' = 'deploy'): void => {
      logWriter.write(stream, line, stream);
      request.progress(line);
    };
    const transcript = createTranscript({
      show: (line) => progress(`  ${line}`, 'build'),
      sanitize: createLineSanitizer(variables),
      maxBytes: limits.buildLog,
    });
    const job: DeployJob = {
      app,
      attempt,
      live,
      reader,
      variables,
      fresh,
      allowSecrets,
      anonymous: caller.anonymous === true || app.owner_id === ANONYMOUS_ACCOUNT_ID,
      transcript,
      signal,
      progress: (line) => progress(line),
      hazards: emptyHazards(),
      building: false,
    };
    onJob(job);
    const elapsed = stopwatch();
    let outcome = 'ok';

    try {
      progress(`Deploying ${app.name}: ${branch} at ${commit.oid.slice(0, 7)}${earlier ? ', with new variables' : ''}`);
      await planAndRelease(job, commit, earlier, request.uploaded);
      const deployed = { name: app.name, url: addresses.url(app.name), release: number, commit: commit.oid };
      await reportCertificate(app.name, progress);
      logWriter.write('deploy', formatLiveMessage(deployed));
      return deployed;
    } catch (error) {
      const problem = addFailureHints(
        toUserError(signal.aborted ? signal.reason : error, log, caller.requestId),
        job,
        live !== undefined && options.appVariables.changedSince(app, live),
      );
      outcome = problem.code;
      for (const line of problem.lines(addresses.ssh())) logWriter.write('deploy', line);
      await releases.fail(attempt, printable(problem.message));
      throw problem;
    } finally {
      const ms = elapsed();
      countDeploy(meters, outcome === 'ok' ? 'live' : signal.aborted ? 'cancelled' : 'failed', ms / 1000);
      log.info({ requestId: caller.requestId, name: app.name, release: number, outcome, ms }, 'deploy');
      await logWriter.flush();
      if (number > limits.releases)
        await garbageCollector
          .pruneReleases(app.id)
          .catch((error: unknown) => log.warn({ err: error }, 'could not remove old releases'));
    }
  }

  function deployUnderLock(request: DeployRequest, onLockAcquired: () => void): Promise<DeployResult> {
    return activeDeploys.track(request.appId, request.signal, (signal, onJob) => {
      const { appId, progress } = request;
      const onWait = (): void => progress('Waiting for the deploy before this one...');
      return locks.withLock(deployLockName(appId), { signal, onWait }, async () => {
        onLockAcquired();
        const app = await apps.reload(appId);
        const repository = repositories.path(repositoryIdOf(app));
        const use = (reader: ObjectReader): Promise<DeployResult> =>
          runDeploy(reader, app, { ...request, signal }, onJob);
        return request.reader ? use(request.reader) : withObjectReader({ git, repository, signal }, use);
      });
    });
  }

  return {
    async deploy(request) {
      if (queued.count(request.appId) >= limits.deployQueue) {
        meters.refusals.deployQueue++;
        throw queueFullError(limits.deployQueue);
      }
      const leaveQueue = queued.acquire(request.appId);
      let state: keyof typeof queue = 'waiting';
      queue.waiting++;
      try {
        return await deployUnderLock(request, () => {
          queue[state]--;
          state = 'running';
          queue[state]++;
        });
      } finally {
        queue[state]--;
        leaveQueue();
      }
    },
    async recover() {
      for (const appId of await releases.deployingAppIds())
        await locks.tryWithLock(deployLockName(appId), () => releases.failUnfinished(appId));
    },
  };
}

function queueFullError(limit: number): BerthError {
  const message = `The app already has ${formatCount(limit, 'deploy')} running or waiting, which is the limit.`;
  return new BerthError({ code: 'busy', message, fix: 'Wait for them to finish, then deploy again.' });
}

function commitMissingError({ name }: App): BerthError {
  const message = "The live release's commit is no longer in the repository, so it cannot be built again.";
  return new BerthError({ code: 'nothing_to_deploy', message, fix: 'To deploy the newest', command: `deploy ${name}` });
}

function nothingPushedError({ name, branch }: App, addresses: Addresses): BerthError {
  return new BerthError({
    code: 'nothing_to_deploy',
    message: branch ? `${name} has no branch ${quoted(branch)} yet.` : `Nothing has been pushed to ${name} yet.`,
    fix: `Push to it: git push ${addresses.remote(name)} ${branch ? `HEAD:${branch}` : 'HEAD'}`,
  });
}
