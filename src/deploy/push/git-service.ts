import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { Audit } from '../../core/accounts/audit.js';
import { type Caller, sharedOwnerNotice } from '../../core/accounts/caller.js';
import { type App, type AppDraft, type Apps, checkNotPreview } from '../../core/apps/apps.js';
import type { Releases } from '../../core/apps/releases.js';
import { transferTooLargeError } from '../../core/quotas/limit-errors.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { diskFullError, toUserError } from '../../lib/user-errors.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { clearStaleLocks } from '../../storage/git/crash-cleanup.js';
import type { Git } from '../../storage/git/git.js';
import { withObjectReader } from '../../storage/git/object-reader.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { type GitClient, type HookCall, runGitTransfer, type TransferResult } from '../../storage/git/transport.js';
import type { RepositoryMaintenance } from '../pipeline/repository-maintenance.js';
import type { TreeCheck } from '../pipeline/tree-limits.js';
import { handlePostReceive, type PostReceiveOptions } from './post-receive.js';
import { checkPush } from './pre-receive.js';

/** A client with nothing to push sends only git's four-byte flush packet. */
const EMPTY_PUSH_BYTES = 4;

export interface GitRequest {
  caller: Caller;
  name: string;
  client: GitClient;
  /** Prints a line to the user outside the git protocol. */
  progress(line: string): void;
}

/**
 * Serves git pushes and fetches. Each method resolves to whether it succeeded. A push that resolves to false has
 * already told the user why.
 */
export interface GitService {
  push(request: GitRequest): Promise<boolean>;
  fetch(request: GitRequest): Promise<boolean>;
}

export interface GitServiceOptions extends PostReceiveOptions {
  apps: Apps;
  releases: Releases;
  repositoryMaintenance: RepositoryMaintenance;
  audit: Audit;
  git: Git;
  blobs: Pick<BlobStore, 'room'>;
  repositories: Repositories;
  checkTree: TreeCheck;
  permissions: Permissions;
  limits: Limits;
  log: Logger;
}

/** Builds the error for a push that never reached the pre-receive hook. */
function pushNotReceivedError({ overflowed, received }: TransferResult, limits: Limits): BerthError {
  if (overflowed) return transferTooLargeError('push', limits.push);
  if (received === 0) {
    return new BerthError({
      code: 'nothing_sent',
      message: 'Your git sent nothing.',
      fix: 'If it mentioned a hash algorithm: only SHA-1 repositories work here (git init --object-format=sha1).',
    });
  }
  return new BerthError({
    code: 'bad_push',
    message: "The push was incomplete, or held an unsafe or malformed object, such as a path with '..' or '.git'.",
    fix: "Nothing was stored. 'git fsck' names such objects; remove them and push again.",
  });
}

export function createGitService(options: GitServiceOptions): GitService {
  const {
    apps,
    releases,
    repositoryMaintenance,
    audit,
    blobs,
    git,
    repositories,
    checkTree,
    permissions,
    addresses,
    limits,
    log,
  } = options;

  async function preReceive(target: App | AppDraft, call: HookCall, caller: Caller): Promise<App> {
    const existing = 'commit' in target ? undefined : await apps.reload(target.id);
    await repositoryMaintenance.checkRoom(caller, existing, call.received);
    const branch = await checkPush({
      git,
      checkTree,
      limits,
      repository: repositories.path(target.id),
      app: existing,
      call,
    });
    const app = existing ?? (await (target as AppDraft).commit());
    if (!existing) call.progress(`Created ${app.name}.`);
    await repositoryMaintenance.recordWrite(app.id, call.received);
    return branch !== undefined && app.branch === null ? apps.setBranchIfUnset(app, branch) : app;
  }

  /**
   * Handles a push that had nothing to send. Throws if the branch's newest commit never went live, so that the push
   * does not look like a successful deploy. It does not deploy that commit, because `git push --dry-run` looks the same
   * to the server.
   */
  async function checkUpToDate(
    { id, name, branch, live_release: live }: App,
    say: (line: string) => void,
  ): Promise<void> {
    if (branch === null) return;
    const tip = await withObjectReader({ git, repository: repositories.path(id) }, (reader) =>
      reader.commit(`refs/heads/${branch}`),
    );
    if (!tip) return;
    const [all, current] = await Promise.all([releases.list(id, 2 * limits.releases), releases.find(id, live)]);
    const newest = all.find(({ commit }) => commit === tip.oid);
    if (current?.commit === tip.oid) return;
    if (newest?.state === 'ready') {
      say(`${name} is rolled back to release ${live}. To undo that: ${addresses.ssh()}deploy ${name}`);
      return;
    }
    const running = newest?.state === 'deploying';
    throw new BerthError({
      code: 'not_deployed',
      message: `${quoted(branch)} at ${tip.oid.slice(0, 7)} is stored, but its deploy ${running ? 'has not finished' : 'failed or was cut off'}.`,
      fix: 'To deploy it again',
      command: `deploy ${name}`,
    });
  }

  async function receive(target: App | AppDraft, request: GitRequest): Promise<boolean> {
    let accepted: App | undefined;
    let outcome: string | undefined;
    let deployed = false;
    const began = Date.now();

    async function onHook(call: HookCall): Promise<boolean> {
      try {
        if (call.hook === 'pre-receive') accepted = await preReceive(target, call, request.caller);
        else if (accepted) {
          await repositories.sync(accepted.id, began);
          await handlePostReceive(options, accepted, call, { caller: request.caller, signal: request.client.signal });
        }
        deployed = call.hook === 'post-receive';
        outcome = 'ok';
      } catch (error) {
        const problem = toUserError(error, log, request.caller.requestId);
        outcome = problem.code;
        for (const line of problem.lines(addresses.ssh())) call.progress(line);
      }
      return outcome === 'ok';
    }

    const repository = repositories.path(target.id);
    const { client, caller, name } = request;
    const [freeBytes] = await Promise.all([blobs.room.check(), clearStaleLocks(repository)]);
    const result = await runGitTransfer({
      git,
      repository,
      service: 'receive-pack',
      client,
      onHook,
      maxBytes: Math.min(limits.push, freeBytes),
      maxUpdates: limits.refs,
    });
    if (outcome) {
      await audit.record(caller, {
        action: 'push',
        target: name,
        outcome: outcome === 'ok' && !deployed ? 'rejected' : outcome,
      });
      return deployed && result.failure === undefined;
    }
    if ((result.overflowed && freeBytes < limits.push) || /No space left on device/.test(result.failure ?? ''))
      throw diskFullError();
    if (result.received !== EMPTY_PUSH_BYTES || result.failure !== undefined)
      throw pushNotReceivedError(result, limits);
    if (!('commit' in target)) await checkUpToDate(await apps.reload(target.id), request.progress);
    return true;
  }

  const withPushPermission =
    (serve: GitService['push']): GitService['push'] =>
    ({ client, ...request }) =>
      permissions.withGrant({ ...request, needs: 'push', signal: client.signal }, (caller, signal) =>
        serve({ ...request, caller, client: { ...client, signal } }),
      );

  return {
    push: withPushPermission(async (request) => {
      const app = await apps.find(request.caller, request.name);
      sharedOwnerNotice(request.caller).forEach(request.progress);
      if (app) return receive(checkNotPreview(app), request);
      const draft = await apps.draft(request.caller, request.name);
      return receive(draft, request).finally(draft.discard);
    }),
    fetch: withPushPermission(async ({ caller, name, client }) => {
      const repository = repositories.path(checkNotPreview(await apps.get(caller, name)).id);
      const { failure } = await runGitTransfer({
        git,
        repository,
        service: 'upload-pack',
        client,
        maxBytes: limits.push,
      });
      return failure === undefined;
    }),
  };
}
