import { quote } from 'shlex';
import { limitsFor } from '../../config/limits.js';
import type { Releases } from '../../core/apps/releases.js';
import { readSiteRules } from '../../core/apps/rules/site-rules.js';
import { tooManyEntriesError } from '../../core/quotas/limit-errors.js';
import { checkStorageQuota } from '../../core/quotas/storage-quota.js';
import { BerthError } from '../../lib/errors.js';
import { removeTree } from '../../lib/fs/files.js';
import { pathSegments, quoted } from '../../lib/text/strings.js';
import { formatBytes, formatCount } from '../../lib/text/units.js';
import type { Workloads } from '../../machines/index.js';
import type { SiteServices } from '../../services/site-services/services.js';
import { BLOBS_LOCK, type BlobStore } from '../../storage/blobs/blob-store.js';
import type { CompressedBlobs } from '../../storage/blobs/compressed-blobs.js';
import type { Manifests } from '../../storage/blobs/manifest.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { Db } from '../../storage/db/schema.js';
import type { Git } from '../../storage/git/git.js';
import { type ObjectReader, withObjectReader } from '../../storage/git/object-reader.js';
import { withObjectStaging } from '../../storage/git/object-staging.js';
import { initRepository } from '../../storage/git/repositories.js';
import type { BuildShell } from '../builds/build-shell.js';
import { findOutput, missingOutputError } from '../builds/find-output.js';
import type { SitePlan } from '../plan/plan.js';
import type { Runner } from '../runner/runner.js';
import { readTar } from './archive.js';
import { type BuildDependencies, type DeployJob, runBuild } from './deploy-job.js';
import { type ImportedTree, importTree } from './import-tree.js';
import { credentialsFoundError } from './secret-scanner.js';
import { truncateProblems, unservedWarnings } from './site-warnings.js';
import type { TreeCheck } from './tree-limits.js';
import { ingestArchiveItems, writeTrees } from './upload-tree.js';

export interface SiteReleaseOptions extends BuildDependencies {
  db: Db;
  releases: Releases;
  runner: Runner;
  workloads: Workloads;
  blobs: BlobStore;
  manifests: Manifests;
  compressedBlobs: CompressedBlobs;
  checkTree: TreeCheck;
  locks: Locks;
  git: Git;
  siteServices: Pick<SiteServices, 'proxy'>;
}

/**
 * Returns a function that deploys a static site. It runs the plan's build if there is one, stores the files as a
 * release, and makes that release live.
 */
export function createSiteReleaser(options: SiteReleaseOptions): (job: DeployJob, plan: SitePlan) => Promise<void> {
  const { db, releases, runner, workloads, blobs, manifests, compressedBlobs, checkTree, locks, git, limits } = options;

  async function storeTree(job: DeployJob, reader: ObjectReader, tree: string): Promise<ImportedTree> {
    await blobs.room.check();
    const previous = job.live?.manifest ?? undefined;
    return locks.withSharedLock(BLOBS_LOCK, () =>
      importTree({ reader, blobs, manifests, limits: limitsFor(job, limits), tree, previous }),
    );
  }

  /**
   * Copies a build's output into a temporary git repository, and resolves to the id of its tree. The output is
   * untrusted, so it is handled like an upload: it is never unpacked on the host, where a symbolic link could be
   * followed.
   */
  async function fetchOutput(
    { progress, signal }: DeployJob,
    configuredOutput: string | undefined,
    shell: BuildShell,
    gitdir: string,
  ): Promise<string> {
    const folder = pathSegments(configuredOutput ?? (await findOutput(shell))).join('/') || '.';
    const enter = `cd -P ${quote(`/app/${folder}`)} 2>/dev/null && [[ $PWD/ = /app/* ]]`;
    if ((await shell.run(enter, () => {})) !== 0) throw missingOutputError(folder);
    progress(folder === '.' ? 'Serving the top of the project' : `Serving the folder ${quoted(folder)}`);
    const tar = shell.read(
      `${enter} && tar -c --anchored --exclude=./.venv ${folder === '.' ? '--exclude=./node_modules' : ''} .`,
    );
    const items = readTar(tar, { ...limits, push: Number.POSITIVE_INFINITY });
    await initRepository(gitdir);
    return withObjectStaging({ git, repository: gitdir, scratch: blobs.scratchPath(), signal }, async (staging) => {
      const tree = await writeTrees(await ingestArchiveItems(items, staging, limits), staging);
      await staging.moveIntoRepository();
      return tree;
    }).catch((error: unknown) => {
      if (!(error instanceof BerthError) || error.code !== 'bad_archive') throw error;
      const message = `The build's output cannot be served. ${error.message.replace('The archive', 'It')}`;
      throw new BerthError({
        code: 'bad_output',
        message,
        fix: 'Have the build write only files, folders and links there.',
      });
    });
  }

  async function storeSiteFiles(job: DeployJob, { tree, recipe, output }: SitePlan): Promise<ImportedTree> {
    if (!recipe) return storeTree(job, job.reader, tree);
    const gitdir = blobs.scratchPath();
    try {
      const image = await workloads.ephemeral.image(job);
      const built = await runBuild(job, { tree, recipe, image }, options, (shell) =>
        fetchOutput(job, output, shell, gitdir),
      );
      return await withObjectReader({ git, repository: gitdir, signal: job.signal }, async (reader) => {
        await checkTree(reader, built);
        return storeTree(job, reader, built);
      });
    } finally {
      await removeTree(gitdir);
    }
  }

  async function proxyWarnings({ app }: DeployJob, { proxy = {} }: SitePlan): Promise<string[]> {
    const routes = Object.entries(proxy);
    const prefix = options.addresses.ssh();
    const off = `Its proxy routes are off. To turn them on: ${prefix}set ${app.name} proxy=on`;
    const warnings = routes.length > 0 && !app.proxy ? [off] : [];
    for (const [name, route] of routes) {
      const problem = await options.siteServices.proxy.problem(app, route);
      if (problem) warnings.push(`The route ${name} does not work yet. ${problem.lines(prefix).join(' ')}`);
    }
    return warnings;
  }

  return async (job, plan) => {
    const { app, attempt, live, progress, signal } = job;
    const { root, changed, compressible, credentials } = await storeSiteFiles(job, plan);
    if (credentials.length > 0 && !job.allowSecrets) throw credentialsFoundError(credentials, app.name);
    if (root.files > limitsFor(job, limits).files) throw tooManyEntriesError('file', limitsFor(job, limits).files);
    if (root.size > Number(live?.bytes ?? 0))
      await checkStorageQuota(db, app.owner_id, { appId: app.id, bytes: root.size });
    const rules = await readSiteRules({ blobs, manifests, manifest: root.hash, limits });
    progress(
      `Static site: ${formatCount(root.files, 'file')}, ${formatBytes(root.size)}${live?.manifest ? `, ${changed} changed` : ''}`,
    );
    for (const warning of [...(await unservedWarnings(manifests, root.hash)), ...truncateProblems(rules.problems)])
      progress(`Warning: ${warning}`);
    for (const warning of await proxyWarnings(job, plan)) progress(`Warning: ${warning}`);
    const hasHomePage =
      rules.redirects.length > 0 || (await manifests.find(root.hash, ['index.html']))?.entry.type === 'file';
    if (plan.onlyFiles ? root.files === 0 : !hasHomePage) {
      const message = plan.onlyFiles
        ? 'There is no file that can be served.'
        : 'There is no index.html that can be served, and no working redirect.';
      throw new BerthError({
        code: 'nothing_to_serve',
        message,
        fix: 'Add one, or fix what the warnings list, and deploy again.',
      });
    }

    signal.throwIfAborted();
    const releaseContents = {
      manifest: root.hash,
      files: root.files,
      bytes: String(root.size),
      built: plan.recipe !== undefined,
      proxy: plan.proxy,
    };
    await runner.switchTo(app.id, {
      next: undefined,
      progress,
      signal,
      commit: () => releases.goLive(attempt, releaseContents),
    });
    compressedBlobs.precompress(compressible);
  };
}
