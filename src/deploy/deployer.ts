import type { Logger } from 'pino';
import { ANONYMOUS_ID, type Caller } from '../accounts/caller.js';
import { type App, repositoryOf } from '../apps/apps.js';
import type { Logs } from '../apps/logs.js';
import { lineCleaner } from '../apps/output.js';
import type { Release } from '../apps/releases.js';
import { isOnlyFiles } from '../apps/rules/site-rules.js';
import type { AppVariables } from '../apps/variables.js';
import { noHazards } from '../builds/hazards.js';
import { createTranscript } from '../builds/transcript.js';
import { type Commit, type ObjectReader, withObjectReader } from '../git/object-reader.js';
import type { Repositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import { countDeploy, type Meters, stopwatch } from '../lib/meters.js';
import { createPlaces } from '../lib/places.js';
import { reportable } from '../lib/report.js';
import { printable, quoted } from '../lib/text.js';
import { count } from '../lib/units.js';
import { type CertificateStates, certificateText } from '../tls/states.js';
import { type AppReleaseOptions, createAppReleaser } from './app-release.js';
import type { Collector } from './collector.js';
import { checkAgainstLive, withHints } from './hints.js';
import { deployLock, type Job } from './job.js';
import { makePlan } from './plan/plan.js';
import { type SiteReleaseOptions, siteReleaser } from './site-release.js';
import type { UnderWay } from './under-way.js';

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
  /** An object reader that is already open on the repository, to save starting another. */
  reader?: ObjectReader;
  say(line: string): void;
  signal: AbortSignal;
}

export interface Deployed {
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
  deploy(request: DeployRequest): Promise<Deployed>;
  /** Marks deploys that a server crash interrupted as failed. */
  recover(): Promise<void>;
}

export interface DeployerOptions extends SiteReleaseOptions, AppReleaseOptions {
  logs: Logs;
  variables: AppVariables;
  repositories: Repositories;
  underWay: UnderWay;
  collector: Collector;
  certificates: CertificateStates;
  meters: Meters;
  log: Logger;
}

export function liveLine({ url, release }: Pick<Deployed, 'url' | 'release'>): string {
  return `Live at ${url} (release ${release})`;
}

export function createDeployer(options: DeployerOptions): Deployer {
  const { apps, releases, logs, locks, git, repositories, underWay, collector, addresses, limits, log } = options;
  const { meters } = options;
  const queue = meters.queues.deploys;
  const queued = createPlaces();
  const releaseSite = siteReleaser(options);
  const releaseApp = createAppReleaser(options);

  /** Reports a certificate that is not valid yet. A deploy never waits for the CA, or fails because of it. */
  async function mentionCertificate(name: string, say: (line: string) => void): Promise<void> {
    const certificate = await options.certificates.stateOf(`${name}.${addresses.domain}`).catch(() => undefined);
    if (certificate && certificate.state !== 'valid') say(`HTTPS certificate: ${certificateText(certificate)}`);
  }

  async function makeLive(job: Job, commit: Commit, earlier: Release | undefined, uploaded = false): Promise<void> {
    const { app, reader, say } = job;
    if (earlier?.image && earlier.spec)
      return releaseApp.fromRelease(job, { ...earlier, image: earlier.image, spec: earlier.spec });
    await options.checkTree(reader, commit.tree);
    const plan = await makePlan(reader, { ...app, dir: job.attempt.release.dir }, commit.tree, {
      url: addresses.url(app.name),
      mayBeFiles: uploaded || (!!job.live?.manifest && (await isOnlyFiles(options.manifests, job.live.manifest))),
      asItIs: job.anonymous,
    });
    if (app.takedown !== null) say(`Warning: An administrator has taken ${app.name} down, so it answers 410.`);
    else if (app.expires_at && app.expires_at.getTime() <= Date.now())
      say(
        `Warning: This site has expired, and answers 410. To serve it again: ${addresses.ssh()}set ${app.name} expires=never`,
      );
    job.building = plan.recipe !== undefined && !earlier;
    if (plan.summary) say(plan.summary);
    checkAgainstLive(job, plan);
    for (const warning of plan.warnings) say(`Warning: ${warning}`);
    return plan.kind === 'app' ? releaseApp.fromSource(job, plan) : releaseSite(job, plan);
  }

  async function release(
    reader: ObjectReader,
    app: App,
    request: DeployRequest,
    onJob: (job: Job) => void,
  ): Promise<Deployed> {
    const { caller, signal, fresh = false, allowSecrets = false } = request;
    const live = await releases.find(app.id, app.live_release);
    if (live?.bundle) options.machines.checkHere();
    const earlier = request.sameCode ? live : undefined;
    const { branch, dir } = earlier ?? app;
    const kept = earlier?.bundle ? { oid: earlier.commit, tree: '', subject: earlier.subject } : undefined;
    const commit =
      kept ?? (branch === null ? undefined : await reader.commit(earlier?.commit ?? `refs/heads/${branch}`));
    if (branch === null || !commit) throw earlier ? commitIsGone(app) : nothingPushed(app, addresses);
    const source = { app_id: app.id, commit: commit.oid, subject: printable(commit.subject), branch, dir };
    const attempt = await releases.begin({
      ...source,
      fingerprint: caller.fingerprint,
      env: app.env,
      cause: earlier ? 'variables' : 'code',
    });

    const { number } = attempt.release;
    const record = logs.writer(app.id, number, 'deploy');
    const variables = options.variables.open(app.id, app.env);
    const say = (line: string, stream: 'deploy' | 'build' = 'deploy'): void => {
      record.write(stream, line, stream);
      request.say(line);
    };
    const transcript = createTranscript({
      show: (line) => say(`  ${line}`, 'build'),
      clean: lineCleaner(variables),
      maxBytes: limits.buildLog,
    });
    const job: Job = {
      app,
      attempt,
      live,
      reader,
      variables,
      fresh,
      allowSecrets,
      anonymous: caller.anonymous === true || app.owner_id === ANONYMOUS_ID,
      transcript,
      signal,
      say: (line) => say(line),
      hazards: noHazards(),
      building: false,
    };
    onJob(job);
    const elapsed = stopwatch();
    let outcome = 'ok';

    try {
      say(`Deploying ${app.name}: ${branch} at ${commit.oid.slice(0, 7)}${earlier ? ', with new variables' : ''}`);
      await makeLive(job, commit, earlier, request.uploaded);
      const deployed = { name: app.name, url: addresses.url(app.name), release: number, commit: commit.oid };
      await mentionCertificate(app.name, say);
      record.write('deploy', liveLine(deployed));
      return deployed;
    } catch (error) {
      const problem = withHints(
        reportable(signal.aborted ? signal.reason : error, log, caller.requestId),
        job,
        live !== undefined && options.variables.differ(app, live),
      );
      outcome = problem.code;
      for (const line of problem.lines(addresses.ssh())) record.write('deploy', line);
      await releases.fail(attempt, printable(problem.message));
      throw problem;
    } finally {
      const ms = elapsed();
      countDeploy(meters, outcome === 'ok' ? 'live' : signal.aborted ? 'cancelled' : 'failed', ms / 1000);
      log.info({ requestId: caller.requestId, name: app.name, release: number, outcome, ms }, 'deploy');
      await record.flush();
      if (number > limits.releases)
        await collector
          .pruneReleases(app.id)
          .catch((error: unknown) => log.warn({ err: error }, 'could not remove old releases'));
    }
  }

  function inTurn(request: DeployRequest, onTurn: () => void): Promise<Deployed> {
    return underWay.track(request.appId, request.signal, (signal, onJob) => {
      const { appId, say } = request;
      const onWait = (): void => say('Waiting for the deploy before this one...');
      return locks.hold(deployLock(appId), { signal, onWait }, async () => {
        onTurn();
        const app = await apps.reload(appId);
        const repository = repositories.path(repositoryOf(app));
        const use = (reader: ObjectReader): Promise<Deployed> => release(reader, app, { ...request, signal }, onJob);
        return request.reader ? use(request.reader) : withObjectReader({ git, repository, signal }, use);
      });
    });
  }

  return {
    async deploy(request) {
      if (queued.heldBy(request.appId) >= limits.deployQueue) {
        meters.refusals.deployQueue++;
        throw queueIsFull(limits.deployQueue);
      }
      const leave = queued.take(request.appId);
      let state: keyof typeof queue = 'waiting';
      queue.waiting++;
      try {
        return await inTurn(request, () => {
          queue[state]--;
          state = 'running';
          queue[state]++;
        });
      } finally {
        queue[state]--;
        leave();
      }
    },
    async recover() {
      for (const appId of await releases.appsMidDeploy())
        await locks.ifFree(deployLock(appId), () => releases.abandon(appId));
    },
  };
}

function queueIsFull(limit: number): BerthError {
  const message = `It already has ${count(limit, 'deploy')} running or waiting, which is the limit.`;
  return new BerthError({ code: 'busy', message, fix: 'Wait for them to finish, then deploy again.' });
}

function commitIsGone({ name }: App): BerthError {
  const message = "The live release's commit is no longer in the repository, so it cannot be built again.";
  return new BerthError({ code: 'nothing_to_deploy', message, fix: 'To deploy the newest', command: `deploy ${name}` });
}

function nothingPushed({ name, branch }: App, addresses: Addresses): BerthError {
  return new BerthError({
    code: 'nothing_to_deploy',
    message: branch ? `${name} has no branch ${quoted(branch)} yet.` : `Nothing has been pushed to ${name} yet.`,
    fix: `Push to it: git push ${addresses.remote(name)} ${branch ? `HEAD:${branch}` : 'HEAD'}`,
  });
}
