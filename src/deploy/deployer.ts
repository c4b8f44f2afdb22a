import type { Logger } from 'pino';
import type { Caller } from '../accounts/caller.js';
import type { App, Apps } from '../apps/apps.js';
import type { Logs } from '../apps/logs.js';
import type { Contents, Release, Releases } from '../apps/releases.js';
import { readSiteRules } from '../apps/rules/site-rules.js';
import type { Compressed } from '../blobs/compressed.js';
import type { Manifests } from '../blobs/manifest.js';
import type { BlobStore } from '../blobs/store.js';
import type { Locks } from '../db/locks.js';
import type { Git } from '../git/git.js';
import { type Commit, type ObjectReader, withObjectReader } from '../git/object-reader.js';
import type { Repositories } from '../git/repositories.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { reportable } from '../lib/report.js';
import { printable, quoted } from '../lib/text.js';
import { count, formatBytes } from '../lib/units.js';
import { planSite } from './plan.js';
import { takeSnapshot } from './snapshot.js';
import type { TreeCheck } from './tree-check.js';
import { abridged, unservedWarnings } from './warnings.js';

export interface DeployRequest {
  appId: string;
  caller: Caller;
  say(line: string): void;
  signal: AbortSignal;
}

export interface Deployed {
  name: string;
  url: string;
  release: number;
  commit: string;
}

export interface Deployer {
  /**
   * Makes the tip of the app's deploy branch live. Deploys of one app take turns, and each reads the tip when its turn
   * comes, so the last to end leaves the last commit live. A failure or an abort leaves the live release alone.
   */
  deploy(request: DeployRequest): Promise<Deployed>;
  /** Marks the deploys of a server that died as failed. */
  recover(): Promise<void>;
}

export interface DeployerOptions {
  apps: Apps;
  releases: Releases;
  logs: Logs;
  locks: Locks;
  git: Git;
  repositories: Repositories;
  blobs: BlobStore;
  manifests: Manifests;
  compressed: Compressed;
  checkTree: TreeCheck;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

export function liveLine({ url, release }: Pick<Deployed, 'url' | 'release'>): string {
  return `Live at ${url} (release ${release})`;
}

export function createDeployer(options: DeployerOptions): Deployer {
  const { apps, releases, logs, locks, git, repositories, blobs, manifests, addresses, limits, log } = options;
  const lockName = (appId: string): string => `deploy ${appId}`;

  async function store(
    reader: ObjectReader,
    app: App,
    commit: Commit,
    say: (line: string) => void,
  ): Promise<Contents & { compressible: string[] }> {
    await options.checkTree(reader, commit.tree);
    const plan = await planSite(reader, app, commit.tree);
    const previous = (await releases.find(app.id, app.live_release))?.manifest ?? undefined;
    const { root, changed, compressible } = await takeSnapshot({
      reader,
      blobs,
      manifests,
      limits,
      tree: plan.tree,
      previous,
    });
    const rules = await readSiteRules({ blobs, manifests, manifest: root.hash, limits });
    const warnings = [...plan.warnings, ...(await unservedWarnings(manifests, root.hash)), ...abridged(rules.problems)];

    say(
      `Static site: ${count(root.files, 'file')}, ${formatBytes(root.size)}${previous ? `, ${changed} changed` : ''}`,
    );
    for (const warning of warnings) say(`Warning: ${warning}`);
    if (rules.redirects.length === 0 && (await manifests.find(root.hash, ['index.html']))?.entry.type !== 'file') {
      const message = 'There is no index.html that can be served, and no working redirect.';
      throw new BerthError({
        code: 'nothing_to_serve',
        message,
        fix: 'Mend what the warnings name, and deploy again.',
      });
    }
    return { manifest: root.hash, files: root.files, bytes: root.size, compressible };
  }

  async function keepLog({ app_id: appId, number }: Release, lines: string[]): Promise<void> {
    await logs
      .append(appId, { source: 'deploy', release: number }, lines)
      .catch((error: unknown) => log.warn({ err: error, appId }, "could not keep a deploy's log"));
  }

  async function release(
    reader: ObjectReader,
    app: App,
    { caller, signal, ...request }: DeployRequest,
  ): Promise<Deployed> {
    const { branch, dir } = app;
    const commit = branch === null ? undefined : await reader.commit(`refs/heads/${branch}`);
    if (branch === null || !commit) throw nothingPushed(app, addresses);
    const source = { app_id: app.id, commit: commit.oid, subject: printable(commit.subject), branch, dir };
    const attempt = await releases.begin({ ...source, fingerprint: caller.fingerprint });
    const lines: string[] = [];
    const say = (line: string): void => {
      lines.push(line);
      request.say(line);
    };

    try {
      say(`Deploying ${app.name}: ${branch} at ${commit.oid.slice(0, 7)}`);
      const contents = await store(reader, app, commit, say);
      signal.throwIfAborted();
      const { number } = await releases.goLive(attempt, contents);
      options.compressed.prepare(contents.compressible);
      const deployed = { name: app.name, url: addresses.url(app.name), release: number, commit: commit.oid };
      lines.push(liveLine(deployed));
      return deployed;
    } catch (error) {
      const problem = reportable(signal.aborted ? signal.reason : error, log);
      lines.push(...problem.lines(addresses.ssh()));
      await releases.fail(attempt, printable(problem.message));
      throw problem;
    } finally {
      await keepLog(attempt.release, lines);
    }
  }

  return {
    deploy(request) {
      const { appId, signal, say } = request;
      const onWait = (): void => say('Waiting for the deploy before this one...');
      return locks.hold(lockName(appId), { signal, onWait }, async () => {
        const app = await apps.reload(appId);
        return withObjectReader({ git, repository: repositories.path(appId), signal }, (reader) =>
          release(reader, app, request),
        );
      });
    },
    async recover() {
      for (const appId of await releases.appsMidDeploy())
        await locks.ifFree(lockName(appId), () => releases.abandon(appId));
    },
  };
}

function nothingPushed({ name, branch }: App, addresses: Addresses): BerthError {
  return new BerthError({
    code: 'nothing_to_deploy',
    message: branch ? `${name} has no branch ${quoted(branch)} yet.` : `Nothing has been pushed to ${name} yet.`,
    fix: `Push to it: git push ${addresses.remote(name)} ${branch ? `HEAD:${branch}` : 'HEAD'}`,
  });
}
