import { setTimeout as sleep } from 'node:timers/promises';
import type { LogWriter } from '../apps/logs.js';
import type { ProcessSpec } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { deadline } from '../lib/signals.js';
import { formatDuration } from '../lib/units.js';
import type { Variables } from '../machines/environment.js';
import type { Guest } from '../machines/guest/guest.js';
import { explain, type Finding, type HealthCheck, isHealthy, probe } from './health.js';
import { type ProcessStatus, superviseIn } from './supervisor.js';
import { createTraffic, type Traffic } from './traffic.js';

const LINES_SHOWN = 20;
const FIRST_NOTE_MS = 5000;
/** How long workers must stay up for their start to count as successful. */
const STEADY_MS = 1500;
const RECHECK_TIMEOUT_MS = 5000;
/**
 * A release that has already been live counts as ready once it has answered for this long, whatever status it returns.
 */
const LENIENT_AFTER_MS = 10_000;

/** Lets a long operation report progress to the user, and be cancelled. */
export interface Asker {
  say(line: string): void;
  signal: AbortSignal;
}

/** A release's processes in one machine, from when the machine is powered on until it is powered off. */
export interface Run {
  guest: Guest;
  port: number;
  /** The environment variables that the processes start with. */
  env: Variables;
  traffic: Traffic;
  /** Whether `web` takes requests. */
  ready: boolean;
  /** Whether `web` is ready but failed its last `checkHealth`. */
  sick: boolean;
  /** Probes `web` again in the background, unless a probe is still in flight. */
  checkHealth(): void;
  statuses(): ProcessStatus[];
  /** Runs the `release` process, if there is one, and throws unless it succeeds. */
  runRelease(asker: Asker & { output(line: string): void }): Promise<void>;
  /**
   * Starts `web`, if there is one. With a context, it also waits, and throws unless the first start becomes healthy.
   */
  startWeb(asker?: Asker): Promise<void>;
  startWorkers(): void;
  /** Throws if a worker ends soon after it started. */
  checkWorkers(signal: AbortSignal): Promise<void>;
  stopWorkers(): Promise<void>;
  stopAll(): Promise<void>;
}

export interface RunOptions {
  guest: Guest;
  /** Whether an earlier server left the processes running. */
  inherited: boolean;
  spec: ProcessSpec;
  env: Variables;
  host: string;
  logs: LogWriter;
  /** Makes a line of process output safe to show. */
  clean(line: string): string;
  /** Called when `ready` or a status has changed. */
  onChange(): void;
  limits: Limits;
}

export function workersOf({ processes }: ProcessSpec): string[] {
  return Object.keys(processes).filter((name) => name !== 'web' && name !== 'release');
}

function ending(status: number | null): string {
  return `ended with status ${status}${status === 137 ? ' (killed, perhaps for lack of memory)' : ''}`;
}

export async function startRun(options: RunOptions): Promise<Run> {
  const { guest, inherited, spec, env, host, logs, clean, onChange, limits } = options;
  const supervisor = await superviseIn(guest, env, inherited ? 'again' : 'new');
  const { statuses, events, gone } = supervisor;
  const check: HealthCheck = { port: Number(env.PORT), host, path: spec.health };
  const workers = workersOf(spec);
  const lastLines = new Map<string, string[]>();
  const hasEnded = (name: string): boolean => (statuses.get(name)?.status ?? null) !== null;
  let probing = new AbortController();
  let finding: Finding = 'closed';
  let lastProbe: Promise<Finding> = Promise.resolve(finding);
  let [onTrial, rechecking] = [false, false];

  function start(name: string, how: 'keep' | 'once'): void {
    lastLines.set(name, []);
    supervisor.start(name, spec.processes[name] ?? '', how);
  }

  function failure(name: string, state: string, fix = 'Fix the error, and push again.'): BerthError {
    const lines = lastLines.get(name) ?? [];
    const details =
      lines.length > 0 ? ['Its last lines:', ...lines.map((line) => `  ${line}`)] : ['It printed nothing.'];
    return new BerthError({ code: 'unhealthy', message: `The process '${name}' ${state}.`, details, fix });
  }

  /**
   * Probes `web` until it is ready. The interval grows with the wait, so that a quick start is noticed immediately and
   * a slow one is not slowed further.
   */
  async function probeUntilReady(signal: AbortSignal): Promise<void> {
    const began = performance.now();
    for (let answeringSince = Number.POSITIVE_INFINITY; ; ) {
      await lastProbe;
      signal.throwIfAborted();
      const asked = performance.now();
      lastProbe = probe(guest, check, signal);
      const found = await lastProbe;
      signal.throwIfAborted();
      const now = performance.now();
      finding = found;
      if (typeof found === 'number') answeringSince = Math.min(answeringSince, now);
      if (isHealthy(found, check) || (!onTrial && now - answeringSince > LENIENT_AFTER_MS)) break;
      const least = found === 'closed' ? Math.max(4, now - asked) : 100;
      await sleep(Math.min(1000, Math.max(least, (now - began) / 40)), undefined, { signal });
    }
    run.ready = true;
    const web = statuses.get('web');
    if (web) events.emit('change', web);
  }

  gone.addEventListener('abort', () => probing.abort());
  events.on('line', (name, raw) => {
    const line = clean(raw);
    const kept = lastLines.get(name) ?? [];
    if (kept.push(line) > LINES_SHOWN) kept.shift();
    if (name !== 'release') logs.write(name, line);
  });
  events.on('change', ({ name, state, status, delay }) => {
    if (state === 'restarting') logs.write('berth', `${name} ${ending(status)}, and starts again in ${delay} s`);
    if (name === 'web' && !(state === 'running' && run.ready)) {
      run.ready = false;
      probing.abort();
      probing = new AbortController();
      if (state === 'running' && !gone.aborted) probeUntilReady(probing.signal).catch(() => {});
    }
    onChange();
  });

  async function awaitHealth({ say, signal }: Asker): Promise<void> {
    const settled = (): boolean => run.ready || hasEnded('web');
    const wait = async (ms: number): Promise<void> => {
      const inTime = deadline(ms, signal);
      await supervisor.until(settled, inTime).catch(() => (signal.aborted ? signal : gone).throwIfAborted());
    };
    const limitMs = limits.startTime * 1000;
    await wait(Math.min(FIRST_NOTE_MS, limitMs));
    if (!settled() && limitMs > FIRST_NOTE_MS) {
      const { state, fix, certain } = await explain(guest, check, finding);
      say(`Still waiting: web ${state}.${certain ? ` ${fix}` : ''}`);
      await wait(limitMs - FIRST_NOTE_MS);
    }
    if (hasEnded('web')) throw failure('web', `${ending(statuses.get('web')?.status ?? null)} before it was healthy`);
    if (run.ready) return;
    const { state, fix } = await explain(guest, check, finding);
    throw failure('web', `${state}, after ${formatDuration(limits.startTime)}`, fix);
  }

  const run: Run = {
    guest,
    env,
    port: check.port,
    traffic: createTraffic(),
    ready: false,
    sick: false,
    checkHealth() {
      if (rechecking) return;
      rechecking = true;
      void probe(guest, check, deadline(RECHECK_TIMEOUT_MS, gone)).then((found) => {
        const sick = !isHealthy(found, check);
        if (sick !== run.sick && run.ready)
          logs.write('berth', `A replica of web ${sick ? 'fails' : 'passes'} its health check`);
        [run.sick, rechecking] = [sick, false];
      });
    },
    statuses: () => [...statuses.values()].filter(({ name }) => name !== 'release'),
    async runRelease({ say, output, signal }) {
      if (spec.processes.release === undefined) return;
      say(`Running release: ${spec.processes.release}`);
      const show = (name: string, line: string): void => (name === 'release' ? output(clean(line)) : undefined);
      events.on('line', show);
      start('release', 'once');
      await supervisor
        .until(() => hasEnded('release'), deadline(limits.buildTime * 1000, signal))
        .catch(() => (signal.aborted ? signal : gone).throwIfAborted())
        .finally(() => events.off('line', show));
      const status = statuses.get('release')?.status ?? null;
      if (status === 0) return;
      const how = status === null ? `took more than ${formatDuration(limits.buildTime)}` : ending(status);
      throw new BerthError({
        code: 'unhealthy',
        message: `The process 'release' ${how}.`,
        fix: 'Fix the error, and push again.',
      });
    },
    async startWeb(asker) {
      if (spec.processes.web === undefined) return;
      onTrial = asker !== undefined;
      asker?.say(`Starting web: ${spec.processes.web}`);
      start('web', 'keep');
      if (asker) await awaitHealth(asker);
      onTrial = false;
    },
    startWorkers() {
      for (const name of workers) start(name, 'keep');
    },
    async checkWorkers(signal) {
      if (workers.length === 0) return;
      await supervisor
        .until(() => workers.some(hasEnded), deadline(STEADY_MS, signal))
        .catch(() => (signal.aborted ? signal : gone).throwIfAborted());
      const ended = workers.find(hasEnded);
      if (ended) throw failure(ended, `${ending(statuses.get(ended)?.status ?? null)} as soon as it started`);
    },
    stopWorkers: () => supervisor.stop(workers, limits.stopTime),
    stopAll: () => supervisor.stop([...statuses.keys()], limits.stopTime),
  };
  return run;
}
