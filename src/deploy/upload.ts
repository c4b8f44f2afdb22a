import fs from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { writeCommit } from 'isomorphic-git';
import type { Caller } from '../accounts/caller.js';
import { type App, type Apps, checkNotPreview, type Draft } from '../apps/apps.js';
import type { BlobStore } from '../blobs/store.js';
import type { Locks } from '../db/locks.js';
import type { Git } from '../git/git.js';
import { withObjectReader } from '../git/object-reader.js';
import { initRepository, type Repositories } from '../git/repositories.js';
import { removeTree } from '../lib/files.js';
import { finished, ToolError } from '../lib/process.js';
import { type ArchiveItem, badArchive } from './archive.js';
import type { Deployed, Deployer } from './deployer.js';
import { writeSourceTree } from './source-tree.js';
import type { TreeCheck } from './tree-check.js';
import type { Upkeep } from './upkeep.js';

const FIRST_BRANCH = 'main';

export interface UploadRequest {
  caller: Caller;
  name: string;
  items: AsyncIterable<ArchiveItem>;
  /** For the commit. */
  message: string;
  say(line: string): void;
  signal: AbortSignal;
}

/** Commits files on the deploy branch, making the app if need be, and then deploys as a push would. */
export type Upload = (request: UploadRequest) => Promise<Deployed>;

export interface UploadOptions {
  apps: Apps;
  deployer: Deployer;
  upkeep: Upkeep;
  locks: Locks;
  git: Git;
  repositories: Repositories;
  blobs: BlobStore;
  checkTree: TreeCheck;
}

export function createUpload({
  apps,
  deployer,
  upkeep,
  locks,
  git,
  repositories,
  blobs,
  checkTree,
}: UploadOptions): Upload {
  /** Copies what is new in `commit` under the same checks as a push, and resolves to its size. */
  async function copyObjects(from: string, to: string, commit: string, parent: string | undefined): Promise<number> {
    await mkdir(join(from, 'objects/info'), { recursive: true });
    await writeFile(join(from, 'objects/info/alternates'), `${join(to, 'objects')}\n`);
    const pack = join(from, 'upload');
    const input = parent ? `${commit}\n^${parent}\n` : `${commit}\n`;
    const id = (await git.run(from, ['pack-objects', '--revs', '--quiet', '--window=0', pack], { input })).trim();
    const { size } = await fs.promises.stat(`${pack}-${id}.pack`);

    const indexer = git.spawn(to, ['index-pack', '--stdin', '--strict']);
    const indexed = finished(indexer);
    indexer.stdout.resume();
    fs.createReadStream(`${pack}-${id}.pack`)
      .on('error', () => indexer.kill())
      .pipe(indexer.stdin);
    await indexed.catch((error: unknown) => {
      const flaw = error instanceof ToolError ? /object [0-9a-f]+: (.*)/.exec(error.stderr)?.[1] : undefined;
      throw flaw ? badArchive(`Git cannot store one of the names (${flaw}).`, 'Leave it out.') : error;
    });
    return size;
  }

  async function commitTree(
    gitdir: string,
    tree: string,
    app: App,
    { caller, message, say }: UploadRequest,
  ): Promise<void> {
    const repository = repositories.path(app.id);
    const ref = `refs/heads/${app.branch}`;
    const parent = (await withObjectReader({ git, repository }, (reader) => reader.commit(ref)))?.oid;
    const author = {
      name: caller.handle,
      email: `${caller.handle}@berth.invalid`,
      timestamp: Math.floor(Date.now() / 1000),
      timezoneOffset: 0,
    };
    const commit = { tree, parent: parent ? [parent] : [], author, committer: author, message: `${message}\n` };
    const oid = await writeCommit({ fs, gitdir, commit });
    await upkeep.stored(app.id, await copyObjects(gitdir, repository, oid, parent));
    await git.run(repository, ['update-ref', ref, oid, parent ?? '']);
    if (parent)
      say(
        `The upload replaced the files on ${app.branch}, in a new commit. Before a git push: pull it, or push with --force.`,
      );
  }

  async function store(target: App | Draft, request: UploadRequest): Promise<void> {
    const { items, signal } = request;
    const gitdir = blobs.scratchPath();
    try {
      await initRepository(gitdir);
      const tree = await writeSourceTree({ git, gitdir, items, signal, dir: 'commit' in target ? '' : target.dir });
      await withObjectReader({ git, repository: gitdir, signal }, (reader) => checkTree(reader, tree));
      const app = 'commit' in target ? await target.commit() : target;
      if ('commit' in target) request.say(`Created ${app.name}.`);
      await locks.hold(`upload ${app.id}`, { signal }, async () =>
        commitTree(gitdir, tree, await apps.adoptBranch(app, FIRST_BRANCH), request),
      );
    } finally {
      await removeTree(gitdir);
    }
  }

  return async (request) => {
    const { caller, name, say, signal } = request;
    const app = await apps.find(caller, name);
    if (app) checkNotPreview(app);
    upkeep.checkRoom(app, 0);
    const target = app ?? (await apps.draft(caller, name));
    try {
      await store(target, request);
    } finally {
      if ('commit' in target) await target.discard();
    }
    return deployer.deploy({ appId: target.id, caller, say, signal });
  };
}
