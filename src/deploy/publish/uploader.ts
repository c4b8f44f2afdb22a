import { type Limits, limitsFor } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import { type App, type AppDraft, type AppSettings, type Apps, checkNotPreview } from '../../core/apps/apps.js';
import type { Releases } from '../../core/apps/releases.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { pathSegments } from '../../lib/text/strings.js';
import { formatCount } from '../../lib/text/units.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { Git } from '../../storage/git/git.js';
import { moveRef } from '../../storage/git/loose-objects.js';
import { type ObjectReader, withObjectReader } from '../../storage/git/object-reader.js';
import { type ObjectStaging, withObjectStaging } from '../../storage/git/object-staging.js';
import type { Repositories } from '../../storage/git/repositories.js';
import type { Deployer, DeployResult } from '../pipeline/deployer.js';
import type { RepositoryMaintenance } from '../pipeline/repository-maintenance.js';
import type { TreeCheck } from '../pipeline/tree-limits.js';
import { arrangeUpload, ingestArchiveItems, nestUnder, writeTrees } from '../pipeline/upload-tree.js';
import { type BaseCommit, checkIfMatch, findBaseCommit } from './base-commit.js';
import type { ContentLookup, MissingContent } from './content-lookup.js';
import type { ListedFile } from './file-list.js';
import { type PublishPayload, readPayloadItems } from './payload.js';
import type { ResumableUploads } from './resumable-uploads.js';

const FIRST_BRANCH = 'main';

export interface UploadRequest {
  caller: Caller;
  name: string;
  payload: PublishPayload;
  /**
   * 'create' refuses a name that is in use, 'replace' replaces all of the site's files, and 'patch' keeps the files
   * that are not sent.
   */
  mode: 'create' | 'replace' | 'patch';
  /** The commit message. */
  message: string;
  /** The commits or release numbers that the client expects the site to be at, in If-Match syntax. */
  ifMatch?: string;
  /** Settings to apply before anything goes live. */
  settings?: Partial<AppSettings>;
  allowSecrets?: boolean;
  progress(line: string): void;
  signal: AbortSignal;
}

/** Publishes uploaded files, by turning them into a commit and deploying it. */
export interface Uploader {
  /** Commits files on the deploy branch, creating the app if needed, and then deploys as a push would. */
  upload(request: UploadRequest): Promise<DeployResult & { created: boolean }>;
  /** Lists the hashes in `files` whose contents the client must upload first. */
  findMissing(caller: Caller, name: string, files: ListedFile[]): Promise<MissingContent[]>;
}

export interface UploadOptions {
  apps: Apps;
  releases: Releases;
  deployer: Deployer;
  repositoryMaintenance: RepositoryMaintenance;
  lookUpContent: ContentLookup;
  resumableUploads: ResumableUploads;
  locks: Locks;
  git: Git;
  repositories: Repositories;
  blobs: BlobStore;
  checkTree: TreeCheck;
  limits: Limits;
}

function missingContentError(missing: MissingContent[]): BerthError {
  return new BerthError({
    code: 'missing_content',
    message: `The server does not have the contents of ${formatCount(missing.length, 'file')}.`,
    fix: 'Send each to PUT /api/v1/uploads/HASH, or give its content, and publish again.',
    data: { missing },
  });
}

export function createUploader(options: UploadOptions): Uploader {
  const {
    apps,
    releases,
    deployer,
    repositoryMaintenance,
    lookUpContent,
    resumableUploads,
    locks,
    git,
    repositories,
    blobs,
    checkTree,
  } = options;

  /**
   * Writes the payload as a commit in `staging`, a temporary area outside the repository. Resolves to the ids of the
   * commit and its tree.
   */
  async function stageCommit(
    request: UploadRequest,
    app: App | undefined,
    base: BaseCommit | undefined,
    staging: ObjectStaging,
  ) {
    const { caller, payload, mode, message } = request;
    const limits = limitsFor(caller, options.limits);
    const { locations, missing } = await lookUpContent(caller, payload.files, base);
    if (missing.length > 0) throw missingContentError(missing);
    if (mode !== 'patch' && payload.files.some((file) => file.delete || file.content === null))
      throw new UsageError({
        message: 'Only a patch can delete.',
        fix: 'A publish replaces all files, so leave it out.',
      });
    const top = await ingestArchiveItems(readPayloadItems(payload, locations, limits), staging, limits);
    const dir = pathSegments(app?.dir ?? '');
    const tree = await (mode === 'patch'
      ? writeTrees(nestUnder(dir, top), staging, base)
      : writeTrees(arrangeUpload(top, dir), staging));
    const name = caller.anonymous ? 'anonymous' : caller.handle;
    const author = {
      name,
      email: `${name}@berth.invalid`,
      timestamp: Math.floor(Date.now() / 1000),
      timezoneOffset: 0,
    };
    const parent = base ? [base.tip] : [];
    return { tree, oid: await staging.commit({ tree, parent, author, committer: author, message: `${message}\n` }) };
  }

  async function moveBranch(
    { id, name, branch }: App,
    oid: string,
    from: string | undefined,
    reader: ObjectReader,
  ): Promise<void> {
    const ref = `refs/heads/${branch}`;
    if (await moveRef(repositories.path(id), ref, oid, async () => (await reader.commit(ref))?.oid === from)) return;
    const message = `A push changed ${name} meanwhile, so nothing was published.`;
    throw new BerthError({ code: 'changed', message, fix: 'Look at what it changed, and try again.' });
  }

  async function commitUpload(
    target: App | AppDraft,
    request: UploadRequest,
    reader: ObjectReader,
    staging: ObjectStaging,
  ) {
    const { caller, settings = {}, progress } = request;
    const existing = 'commit' in target ? undefined : await apps.reload(target.id);
    const base = existing && (await findBaseCommit(existing, reader, releases));
    await checkIfMatch(request, base, releases);
    const { tree, oid } = await stageCommit(request, existing, base, staging);
    await repositoryMaintenance.checkRoom(caller, existing, staging.bytes());
    await staging.moveIntoRepository(reader);
    await Promise.all([
      repositoryMaintenance.recordWrite(target.id, existing ? staging.bytes() : 0),
      checkTree(reader, tree),
    ]);

    const saved =
      existing ?? (await (target as AppDraft).commit({ ...settings, repository_bytes: `${staging.bytes()}` }));
    if (!existing) progress(`Created ${saved.name}.`);
    const app = saved.branch === null ? await apps.setBranchIfUnset(saved, FIRST_BRANCH) : saved;
    // Apply the settings before moving the branch. They may make the site private, and a concurrent deploy could
    // otherwise publish the new commit while the site is still public.
    if (existing && Object.values(settings).some((value) => value !== undefined)) await apps.configure(app, settings);
    await moveBranch(app, oid, base?.tip, reader);
    if (base) progress(`That is a new commit on ${app.branch}. Before a git push: pull it, or push with --force.`);
    const hashes = request.payload.files.flatMap(({ hash }) => hash ?? []);
    if (hashes.length > 0) await resumableUploads.release(caller, hashes);
    return oid;
  }

  /**
   * Commits an upload and deploys it. The lock is held until the deploy ends. Otherwise a second upload could move the
   * branch first, and this deploy would publish that upload's files.
   */
  function publish(target: App | AppDraft, request: UploadRequest): Promise<DeployResult> {
    const { caller, allowSecrets, progress, signal } = request;
    const gitOptions = { git, repository: repositories.path(target.id), scratch: blobs.scratchPath(), signal };
    return locks.withLock(`upload ${target.id}`, { signal }, () =>
      withObjectReader(gitOptions, async (reader) => {
        const commit = await withObjectStaging(gitOptions, (staging) => commitUpload(target, request, reader, staging));
        const deployed = await deployer.deploy({
          appId: target.id,
          caller,
          uploaded: true,
          allowSecrets,
          reader,
          progress,
          signal,
        });
        return { ...deployed, commit };
      }),
    );
  }

  return {
    async upload(request) {
      const { caller, name, mode } = request;
      const app = mode === 'create' ? undefined : await (mode === 'patch' ? apps.get : apps.find)(caller, name);
      if (app) return { ...(await publish(checkNotPreview(app), request)), created: false };
      const draft = await apps.draft(caller, name);
      return { ...(await publish(draft, request).finally(draft.discard)), created: true };
    },
    async findMissing(caller, name, files) {
      const app = await apps.find(caller, name);
      if (!app) return (await lookUpContent(caller, files, undefined)).missing;
      return withObjectReader({ git, repository: repositories.path(checkNotPreview(app).id) }, async (reader) => {
        return (await lookUpContent(caller, files, await findBaseCommit(app, reader, releases))).missing;
      });
    },
  };
}
