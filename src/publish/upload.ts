import type { Caller } from '../accounts/caller.js';
import { type App, type Apps, checkNotPreview, type Draft, type Settings } from '../apps/apps.js';
import type { Releases } from '../apps/releases.js';
import type { BlobStore } from '../blobs/store.js';
import type { Locks } from '../db/locks.js';
import type { Deployed, Deployer } from '../deploy/deployer.js';
import { arranged, takeItems, under, writeTrees } from '../deploy/source-tree.js';
import type { TreeCheck } from '../deploy/tree-check.js';
import type { Upkeep } from '../deploy/upkeep.js';
import type { Git } from '../git/git.js';
import { type Incoming, withIncoming } from '../git/incoming.js';
import { moveRef } from '../git/loose.js';
import { type ObjectReader, withObjectReader } from '../git/object-reader.js';
import type { Repositories } from '../git/repositories.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { type Limits, limitsFor } from '../lib/limits.js';
import { pathSegments } from '../lib/text.js';
import { count } from '../lib/units.js';
import { checkMatch, findBase, type Start } from './base.js';
import type { ListedFile } from './file-list.js';
import type { Holdings, Missing } from './holdings.js';
import type { Pieces } from './pieces.js';
import { itemsOf, type Sent } from './sent.js';

const FIRST_BRANCH = 'main';

export interface UploadRequest {
  caller: Caller;
  name: string;
  sent: Sent;
  /** 'create' refuses a name that is in use, and 'patch' keeps the files that are not sent. */
  mode: 'create' | 'replace' | 'patch';
  /** The commit message. */
  message: string;
  /** The commits or release numbers that the client expects the site to be at, in If-Match syntax. */
  ifMatch?: string;
  /** Settings to apply before anything goes live. */
  settings?: Partial<Settings>;
  allowSecrets?: boolean;
  say(line: string): void;
  signal: AbortSignal;
}

/** Publishes uploaded files, by turning them into a commit and deploying it. */
export interface Uploader {
  /** Commits files on the deploy branch, creating the app if needed, and then deploys as a push would. */
  upload(request: UploadRequest): Promise<Deployed & { created: boolean }>;
  /** Lists the hashes in `files` whose contents the client must upload first. */
  missing(caller: Caller, name: string, files: ListedFile[]): Promise<Missing[]>;
}

export interface UploadOptions {
  apps: Apps;
  releases: Releases;
  deployer: Deployer;
  upkeep: Upkeep;
  holdings: Holdings;
  pieces: Pieces;
  locks: Locks;
  git: Git;
  repositories: Repositories;
  blobs: BlobStore;
  checkTree: TreeCheck;
  limits: Limits;
}

function notYetSent(missing: Missing[]): BerthError {
  return new BerthError({
    code: 'missing_content',
    message: `The server does not have the contents of ${count(missing.length, 'file')}.`,
    fix: 'Send each to PUT /api/v1/uploads/HASH, or give its content, and publish again.',
    data: { missing },
  });
}

export function createUploader(options: UploadOptions): Uploader {
  const { apps, releases, deployer, upkeep, holdings, pieces, locks, git, repositories, blobs, checkTree } = options;

  /**
   * Stages the payload as a commit, which is not yet in the repository. Resolves to the ids of its tree and of the
   * commit.
   */
  async function compose(request: UploadRequest, app: App | undefined, start: Start | undefined, incoming: Incoming) {
    const { caller, sent, mode, message } = request;
    const limits = limitsFor(caller, options.limits);
    const { held, missing } = await holdings(caller, sent.files, start);
    if (missing.length > 0) throw notYetSent(missing);
    if (mode !== 'patch' && sent.files.some((file) => file.delete || file.content === null))
      throw new UsageError({
        message: 'Only a patch can delete.',
        fix: 'A publish replaces all files, so leave it out.',
      });
    const top = await takeItems(itemsOf(sent, held, limits), incoming, limits);
    const dir = pathSegments(app?.dir ?? '');
    const tree = await (mode === 'patch'
      ? writeTrees(under(dir, top), incoming, start)
      : writeTrees(arranged(top, dir), incoming));
    const name = caller.anonymous ? 'anonymous' : caller.handle;
    const author = {
      name,
      email: `${name}@berth.invalid`,
      timestamp: Math.floor(Date.now() / 1000),
      timezoneOffset: 0,
    };
    const parent = start ? [start.tip] : [];
    return { tree, oid: await incoming.commit({ tree, parent, author, committer: author, message: `${message}\n` }) };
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

  async function store(target: App | Draft, request: UploadRequest, reader: ObjectReader, incoming: Incoming) {
    const { caller, settings = {}, say } = request;
    const existing = 'commit' in target ? undefined : await apps.reload(target.id);
    const start = existing && (await findBase(existing, reader, releases));
    await checkMatch(request, start, releases);
    const { tree, oid } = await compose(request, existing, start, incoming);
    await upkeep.checkRoom(caller, existing, incoming.bytes());
    await incoming.admit(reader);
    await Promise.all([upkeep.stored(target.id, existing ? incoming.bytes() : 0), checkTree(reader, tree)]);

    const made = existing ?? (await (target as Draft).commit({ ...settings, repository_bytes: `${incoming.bytes()}` }));
    if (!existing) say(`Created ${made.name}.`);
    const app = made.branch === null ? await apps.adoptBranch(made, FIRST_BRANCH) : made;
    // Apply the settings before moving the branch, so that another deploy cannot make the commit live before the site
    // is private.
    if (existing && Object.values(settings).some((value) => value !== undefined)) await apps.configure(app, settings);
    await moveBranch(app, oid, start?.tip, reader);
    if (start) say(`That is a new commit on ${app.branch}. Before a git push: pull it, or push with --force.`);
    const hashes = request.sent.files.flatMap(({ hash }) => hash ?? []);
    if (hashes.length > 0) await pieces.release(caller, hashes);
    return oid;
  }

  /** The lock is held through the deploy, so that the result of one publish is never that of the next. */
  function publish(target: App | Draft, request: UploadRequest): Promise<Deployed> {
    const { caller, allowSecrets, say, signal } = request;
    const where = { git, repository: repositories.path(target.id), scratch: blobs.scratchPath(), signal };
    return locks.hold(`upload ${target.id}`, { signal }, () =>
      withObjectReader(where, async (reader) => {
        const commit = await withIncoming(where, (incoming) => store(target, request, reader, incoming));
        const deployed = await deployer.deploy({
          appId: target.id,
          caller,
          uploaded: true,
          allowSecrets,
          reader,
          say,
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
    async missing(caller, name, files) {
      const app = await apps.find(caller, name);
      if (!app) return (await holdings(caller, files, undefined)).missing;
      return withObjectReader({ git, repository: repositories.path(checkNotPreview(app).id) }, async (reader) => {
        return (await holdings(caller, files, await findBase(app, reader, releases))).missing;
      });
    },
  };
}
