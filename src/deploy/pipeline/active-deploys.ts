import { setMaxListeners } from 'node:events';
import { BerthError } from '../../lib/errors.js';
import type { DeployJob } from './deploy-job.js';

interface ActiveDeploy {
  appId: string;
  controller: AbortController;
  job?: DeployJob;
  done?: Promise<unknown>;
}

/** Tracks the deploys that are running or queued on this server, so that they can be cancelled. */
export interface ActiveDeploys {
  track<T>(
    appId: string,
    signal: AbortSignal,
    work: (signal: AbortSignal, onJob: (job: DeployJob) => void) => Promise<T>,
  ): Promise<T>;
  /** Cancels an app's deploys and waits for them to stop. Resolves to how many were cancelled. */
  cancel(appId: string, reason: BerthError): Promise<number>;
  /**
   * Call this when `commit` has been pushed. Cancels the app's deploys that are still building another commit, since
   * their releases would be replaced immediately.
   */
  supersede(appId: string, commit: string): void;
}

export function createActiveDeploys(): ActiveDeploys {
  const entries = new Set<ActiveDeploy>();
  const deploysOf = (appId: string): ActiveDeploy[] => [...entries].filter((entry) => entry.appId === appId);

  return {
    async track(appId, callerSignal, work) {
      const entry: ActiveDeploy = { appId, controller: new AbortController() };
      const signal = AbortSignal.any([callerSignal, entry.controller.signal]);
      setMaxListeners(0, signal);
      entries.add(entry);
      const done = work(signal, (job) => Object.assign(entry, { job }));
      entry.done = done;
      try {
        return await done;
      } catch (error) {
        throw entry.controller.signal.aborted ? entry.controller.signal.reason : error;
      } finally {
        entries.delete(entry);
      }
    },
    async cancel(appId, reason) {
      const cancelled = deploysOf(appId);
      for (const { controller } of cancelled) controller.abort(reason);
      await Promise.allSettled(cancelled.map(({ done }) => done));
      return cancelled.length;
    },
    supersede(appId, commit) {
      const message = `A newer push (${commit.slice(0, 7)}) came in, so this build was cancelled.`;
      for (const { job, controller } of deploysOf(appId)) {
        if (job?.building && job.attempt.release.commit !== commit)
          controller.abort(new BerthError({ code: 'superseded', message }));
      }
    },
  };
}
