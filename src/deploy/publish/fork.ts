import type { Caller } from '../../core/accounts/caller.js';
import { type App, type Apps, repositoryIdOf } from '../../core/apps/apps.js';
import type { Releases } from '../../core/apps/releases.js';
import { BerthError } from '../../lib/errors.js';
import type { Git } from '../../storage/git/git.js';
import type { Repositories } from '../../storage/git/repositories.js';
import type { Deployer, DeployResult } from '../pipeline/deployer.js';
import type { RepositoryMaintenance } from '../pipeline/repository-maintenance.js';
import type { OperationContext } from '../runner/process-group.js';

/**
 * Copies an app into a new one that the caller owns, and deploys it. The copy gets the original's git history up to its
 * live release.
 */
export type Fork = (
  original: App,
  name: string,
  context: OperationContext & { caller: Caller },
) => Promise<DeployResult>;

interface Options {
  apps: Apps;
  releases: Releases;
  deployer: Deployer;
  repositoryMaintenance: RepositoryMaintenance;
  git: Git;
  repositories: Repositories;
}

export function createFork({ apps, releases, deployer, repositoryMaintenance, git, repositories }: Options): Fork {
  return async (original, name, { caller: requester, progress, signal }) => {
    const live = await releases.find(original.id, original.live_release);
    if (!live || original.takedown !== null) {
      const message = `${original.name} ${live ? 'has been taken down' : 'has no live release'}, so it cannot be forked.`;
      throw new BerthError({
        code: 'conflict',
        message,
        fix: 'To see its status',
        command: `show ${original.name}`,
      });
    }
    const caller = { ...requester, grant: undefined };
    const source = await apps.reload(repositoryIdOf(original));
    await repositoryMaintenance.checkRoom(caller, undefined, Number(source.repository_bytes));
    const draft = await apps.draft(caller, name);
    try {
      const flags = ['--quiet', '--no-tags', '--no-auto-gc', '--no-write-fetch-head', '--update-shallow'];
      const sourceAndRefspec = [repositories.path(source.id), `${live.commit}:refs/heads/${live.branch}`];
      await git.run(repositories.path(draft.id), ['-c', 'protocol.version=2', 'fetch', ...flags, ...sourceAndRefspec], {
        signal,
      });
      const { spa, viewer, downloads, public: isPublic } = original;
      const app = await draft.commit({ dir: live.dir, spa, viewer, downloads, public: isPublic });
      await apps.setBranchIfUnset(app, live.branch);
      await repositoryMaintenance.recordWrite(app.id, Number(source.repository_bytes));
    } finally {
      await draft.discard();
    }
    // Skip the check for credentials, because the original already serves the same files to the same people.
    return deployer.deploy({ appId: draft.id, caller, allowSecrets: true, uploaded: true, progress, signal });
  };
}
