import { BerthError } from '../../lib/errors.js';
import { hazardHints } from '../builds/source-hazards.js';
import type { DeployPlan } from '../plan/plan.js';
import type { DeployJob } from './deploy-job.js';

export const VOLUME_HINT = 'For a persistent /data, add "volume": "1G" to berth.json.';

/** Adds likely causes to the error of a failed build or start. Other errors are returned unchanged. */
export function addFailureHints(
  problem: BerthError,
  { app, attempt, hazards, transcript }: DeployJob,
  variablesDiffer: boolean,
): BerthError {
  if (problem.code !== 'unhealthy' && problem.code !== 'build_failed') return problem;
  const evidence = [...problem.lines(''), ...transcript.tail()].join('\n');
  const lacksData =
    problem.code === 'unhealthy' && app.volume_mib === 0 && /(?<![\w.])\/data\b|unable to open database/.test(evidence);
  const causedByVariables = attempt.release.cause === 'variables';
  const details = [
    ...problem.details,
    ...hazardHints(hazards, evidence),
    ...(lacksData ? [VOLUME_HINT] : []),
    ...(variablesDiffer && !causedByVariables
      ? ["The app's variables have changed since the live release was made."]
      : []),
  ];
  const undo = {
    fix: "The new variables stay stored, and the next deploy will use them too. Fix them with 'env set' or 'env unset'.",
  };
  return new BerthError({ ...problem, message: problem.message, details, ...(causedByVariables && undo) });
}

/** Refuses a deploy that would remove a running app's `web` process, and warns when an app becomes a site. */
export function checkPlanAgainstLive({ app, live, progress }: DeployJob, plan: DeployPlan): void {
  if (plan.kind === 'site' && live?.bundle)
    progress(`Warning: ${app.name} has been an app. It now becomes a site, and its processes stop.`);
  if (plan.kind === 'site' || 'web' in plan.spec.processes || live?.spec?.processes.web === undefined || app.stopped)
    return;
  throw new BerthError({
    code: 'bad_project',
    message: `The Procfile has no 'web' process, so ${app.name} would stop answering requests.`,
    fix: 'Add one. If that is what you want, deploy again after',
    command: `stop ${app.name}`,
  });
}
