import { setMaxListeners } from 'node:events';
import { BerthError } from '../lib/errors.js';
import type { Job } from './job.js';

interface Entry {
  appId: string;
  ender: AbortController;
  job?: Job;
  done?: Promise<unknown>;
}

/** Tracks the deploys that are running or queued on this server, so that they can be cancelled. */
export interface UnderWay {
  track<T>(
    appId: string,
    signal: AbortSignal,
    work: (signal: AbortSignal, onJob: (job: Job) => void) => Promise<T>,
  ): Promise<T>;
  /** Cancels an app's deploys. Once they have stopped, resolves to how many there were. */
  end(appId: string, reason: BerthError): Promise<number>;
  /**
   * Cancels any deploy that is still building a commit other than `commit`, since its release would be replaced
   * immediately.
   */
  supersede(appId: string, commit: string): void;
}

export function createUnderWay(): UnderWay {
  const entries = new Set<Entry>();
  const of = (appId: string): Entry[] => [...entries].filter((entry) => entry.appId === appId);

  return {
    async track(appId, given, work) {
      const entry: Entry = { appId, ender: new AbortController() };
      const signal = AbortSignal.any([given, entry.ender.signal]);
      setMaxListeners(0, signal);
      entries.add(entry);
      const done = work(signal, (job) => Object.assign(entry, { job }));
      entry.done = done;
      try {
        return await done;
      } catch (error) {
        throw entry.ender.signal.aborted ? entry.ender.signal.reason : error;
      } finally {
        entries.delete(entry);
      }
    },
    async end(appId, reason) {
      const ending = of(appId);
      for (const { ender } of ending) ender.abort(reason);
      await Promise.allSettled(ending.map(({ done }) => done));
      return ending.length;
    },
    supersede(appId, commit) {
      const message = `A newer push (${commit.slice(0, 7)}) came in, so this build was cancelled.`;
      for (const { job, ender } of of(appId)) {
        if (job?.building && job.attempt.release.commit !== commit)
          ender.abort(new BerthError({ code: 'superseded', message }));
      }
    },
  };
}
