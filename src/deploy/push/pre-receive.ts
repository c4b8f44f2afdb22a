import type { Limits } from '../../config/limits.js';
import type { App } from '../../core/apps/apps.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { formatCount } from '../../lib/text/units.js';
import type { Git } from '../../storage/git/git.js';
import type { RefUpdate } from '../../storage/git/hook-messages.js';
import { withObjectReader } from '../../storage/git/object-reader.js';
import { isRefName } from '../../storage/git/ref-names.js';
import type { HookCall } from '../../storage/git/transport.js';
import type { TreeCheck } from '../pipeline/tree-limits.js';

const BRANCH_PREFIX = 'refs/heads/';

export function pushedBranches(updates: RefUpdate[]): string[] {
  return updates
    .filter(({ ref, oid }) => oid && ref.startsWith(BRANCH_PREFIX))
    .map(({ ref }) => ref.slice(BRANCH_PREFIX.length));
}

export function deletedBranches(updates: RefUpdate[]): string[] {
  return updates
    .filter(({ ref, oid }) => !oid && ref.startsWith(BRANCH_PREFIX))
    .map(({ ref }) => ref.slice(BRANCH_PREFIX.length));
}

export function pushedTip(updates: RefUpdate[], branch: string | null): string | undefined {
  return updates.find(({ ref }) => ref === BRANCH_PREFIX + branch)?.oid;
}

export function wantsPreview({ options }: HookCall): boolean {
  return options.includes('preview');
}

/**
 * Throws if a ref name is invalid or appears twice. Names must be valid because the first branch pushed is later used
 * as a path in the repository. They must be unique because `checkPush` looks only at the first update of a ref.
 */
function checkRefNames(updates: RefUpdate[]): void {
  const seen = new Set<string>();
  for (const { ref } of updates) {
    if (!isRefName(ref) || seen.has(ref)) {
      const message = `${quoted(ref)} ${seen.has(ref) ? 'is in this push twice' : 'is not the name of a ref'}. Nothing was stored.`;
      throw new BerthError({ code: 'bad_push', message, fix: 'Push each ref once, with a name like refs/heads/main.' });
    }
    seen.add(ref);
  }
}

interface Options {
  git: Git;
  checkTree: TreeCheck;
  limits: Limits;
  repository: string;
  app: App | undefined;
  call: HookCall;
}

/**
 * Throws if a push must not be stored. Otherwise resolves to the app's deploy branch. If the app has none yet, one of
 * the pushed branches is chosen, unless the push is only for a preview.
 */
export async function checkPush({
  git,
  checkTree,
  limits,
  repository,
  app,
  call,
}: Options): Promise<string | undefined> {
  if (call.updates.length > limits.refs) {
    const message = `This push changes more than ${formatCount(limits.refs, 'ref')}, which is the limit.`;
    throw new BerthError({ code: 'limit', message, fix: 'Push only the branch to deploy.' });
  }
  checkRefNames(call.updates);
  const branches = pushedBranches(call.updates);
  const defaultBranch = ['main', 'master'].find((name) => branches.includes(name));
  const branch = app?.branch ?? (wantsPreview(call) ? undefined : (defaultBranch ?? branches[0]));
  const update = call.updates.find(({ ref }) => ref === BRANCH_PREFIX + branch);
  if (branch === undefined || !update) return branch;

  const { oid } = update;
  if (!oid) {
    throw new BerthError({
      code: 'deploy_branch',
      message: `${quoted(branch)} is the deploy branch, so it cannot be deleted.`,
      fix: 'Deploy another branch first',
      command: `set ${app?.name} branch=OTHER`,
    });
  }
  if (wantsPreview(call)) {
    throw new BerthError({
      code: 'deploy_branch',
      message: `${quoted(branch)} is the deploy branch, so pushing it would go live. Nothing was stored.`,
      fix: 'For a preview, push under another name: git push -o preview REMOTE HEAD:trial',
    });
  }
  await withObjectReader({ git, repository, quarantine: call.quarantine }, async (reader) => {
    const commit = await reader.commit(oid);
    // If this is not a commit, there is nothing to check, because git itself will refuse the update.
    if (commit) await checkTree(reader, commit.tree);
  });
  return branch;
}
