import { quote } from 'shlex';
import type { Addresses } from '../../config/addresses.js';
import { visibilityOf } from '../../core/access/targets.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { App } from '../../core/apps/apps.js';
import type { Previews } from '../../core/apps/previews.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import { closestMatch, quoted } from '../../lib/text/strings.js';
import type { HookCall } from '../../storage/git/transport.js';
import type { ActiveDeploys } from '../pipeline/active-deploys.js';
import type { AppControls } from '../pipeline/app-controls.js';
import { type Deployer, formatLiveMessage } from '../pipeline/deployer.js';
import { deletedBranches, pushedBranches, pushedTip, wantsPreview } from './pre-receive.js';

const MAX_BRANCHES_LISTED = 5;
const PUSH_OPTIONS = ['preview', 'allow-secrets'];

export interface PostReceiveOptions {
  previews: Previews;
  deployer: Deployer;
  appControls: AppControls;
  activeDeploys: ActiveDeploys;
  addresses: Addresses;
}

export function formatPrivateNotice({ name }: App, addresses: Addresses): string {
  return `It is private, so a browser is asked to sign in. To open it to everyone: ${addresses.ssh()}share public ${name}`;
}

/**
 * Runs after git has stored a push. It deploys the app's deploy branch and any previews, and removes the previews of
 * deleted branches. One failed deploy does not stop the others, and the error is thrown at the end.
 */
export async function handlePostReceive(
  { previews, deployer, appControls, activeDeploys, addresses }: PostReceiveOptions,
  app: App,
  call: HookCall,
  { caller, signal }: { caller: Caller; signal: AbortSignal },
): Promise<void> {
  const { updates, options, progress } = call;
  const branches = pushedBranches(updates);
  const others = branches.filter((branch) => branch !== app.branch);
  const existing = others.length > 0 || branches.length < updates.length ? await previews.list(app) : [];
  const previewed = others.filter(
    (branch) => app.previews || wantsPreview(call) || existing.some((each) => each.branch === branch),
  );

  async function deploy(target: App): Promise<void> {
    activeDeploys.supersede(target.id, pushedTip(updates, target.branch) ?? '');
    try {
      progress(
        formatLiveMessage(
          await deployer.deploy({
            appId: target.id,
            caller,
            allowSecrets: options.includes('allow-secrets'),
            progress,
            signal,
          }),
        ),
      );
    } catch (error) {
      if (!(error instanceof BerthError) || target.live_release === null || error.code === 'overtaken') throw error;
      throw new BerthError({
        ...error,
        message: error.message,
        details: [...error.details, `Release ${target.live_release} of ${target.name} is still live.`],
      });
    }
    if (visibilityOf(target) === 'private') progress(formatPrivateNotice(target, addresses));
  }

  for (const option of options) {
    const suggestion = closestMatch(option, PUSH_OPTIONS);
    if (suggestion && suggestion !== option)
      progress(`Warning: There is no push option ${quoted(option)}. Did you mean '${suggestion}'?`);
  }
  for (const other of others.filter((branch) => !previewed.includes(branch)).slice(0, MAX_BRANCHES_LISTED)) {
    progress(`Stored ${quoted(other)}, but did not deploy it: ${app.name} deploys ${quoted(app.branch ?? '')}.`);
    progress(`To deploy it instead: ${addresses.ssh()}set ${app.name} ${quote(quote(`branch=${other}`))}`);
    progress(`To give it a URL of its own: ${addresses.ssh()}deploy ${app.name} --preview ${quote(quote(other))}`);
  }
  const obsoletePreviews = existing.filter(({ branch }) => deletedBranches(updates).includes(branch ?? ''));
  for (const preview of obsoletePreviews) {
    await appControls.remove(preview);
    progress(`Removed the preview ${preview.name}.`);
  }
  if (branches.length === 0 && obsoletePreviews.length === 0)
    progress('No branch was pushed, so nothing was deployed.');

  const failures: unknown[] = [];
  const recordFailure = (error: unknown): void => void failures.push(error);
  if (branches.includes(app.branch ?? '')) await deploy(app).catch(recordFailure);
  for (const branch of previewed) {
    // Once the preview limit is hit, skip further new previews, so that the error appears only once.
    const isNew = !existing.some((each) => each.branch === branch);
    if (signal.aborted || (isNew && failures.some((error) => errorCode(error) === 'limit'))) continue;
    await previews.ensure(app, branch).then(deploy).catch(recordFailure);
  }
  for (const earlier of failures.slice(0, -1))
    if (earlier instanceof BerthError) earlier.lines(addresses.ssh()).forEach(progress);
  if (failures.length > 0) throw failures.at(-1);
}
