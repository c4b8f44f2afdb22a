import { setTimeout as sleep } from 'node:timers/promises';
import type { Limits } from '../../config/limits.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import type { LogWriter } from '../../core/apps/logs.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { BerthError } from '../../lib/errors.js';
import { formatDuration } from '../../lib/text/units.js';
import type { Guest } from '../../machines/index.js';
import type { ProcessSpec } from '../../storage/db/schema.js';
import { diagnoseHealthFailure, type HealthCheck, isHealthy, type ProbeResult, probeHealth } from './health-check.js';
import { attachSupervisor, type ProcessStatus } from './supervisor.js';
import { createTraffic, type Traffic } from './traffic-counter.js';

const LINES_SHOWN = 20;
const STILL_WAITING_NOTICE_MS = 5000;
/** How long workers must stay up for their start to count as successful. */
const WORKER_MIN_UPTIME_MS = 1500;
const RECHECK_TIMEOUT_MS = 5000;
/**
 * When a release that was already live starts again, `web` counts as ready once it has been responding for this long,
 * even with an error status. Only a new deploy must pass the health check.
 */
const LENIENT_AFTER_MS = 10_000;

/** Lets a long operation report progress to the user, and be cancelled. */
export interface OperationContext {
  progress(line: string): void;
  signal: AbortSignal;
}

/** A release's processes in one machine, from when the machine is powered on until it is powered off. */
export interface ProcessGroup {
  guest: Guest;
  port: number;
  /** The environment variables that the processes start with. */
  env: EnvVariables;
  traffic: Traffic;
  /** Whether the `web` process is ready to take requests. */
  ready: boolean;
  /** Whether `web` is ready but failed its last `checkHealth`. */
  unhealthy: boolean;
  /** Probes `web` again in the background, unless a probe is still in flight. */
  checkHealth(): void;
  statuses(): ProcessStatus[];
  /** Runs the `release` process, if there is one, and throws unless it succeeds. */
  runRelease(context: OperationContext & { output(line: string): void }): Promise<void>;
  /**
   * Starts the `web` process, if there is one. If `context` is given, this also waits for the health check to pass, and
   * throws if the process exits or times out first.
   */
  startWeb(context?: OperationContext): Promise<void>;
  startWorkers(): void;
  /** Throws if a worker ends soon after it started. */
  checkWorkers(signal: AbortSignal): Promise<void>;
  stopWorkers(): Promise<void>;
  stopAll(): Promise<void>;
}

export interface ProcessGroupOptions {
  guest: Guest;
  /** True if the previous server process left these processes running. */
  adopted: boolean;
  spec: ProcessSpec;
  env: EnvVariables;
  host: string;
  logs: LogWriter;
  /** Makes a line of process output safe to show. */
  sanitize(line: string): string;
  /** Called when `ready` or a process's status has changed. */
  onChange(): void;
  limits: Limits;
}

export function workerNames({ processes }: ProcessSpec): string[] {
  return Object.keys(processes).filter((name) => name !== 'web' && name !== 'release');
}

function describeExit(status: number | null): string {
  return `ended with status ${status}${status === 137 ? ' (killed, perhaps for lack of memory)' : ''}`;
}

export async function startProcessGroup(options: ProcessGroupOptions): Promise<ProcessGroup> {
  const { guest, adopted, spec, env, host, logs, sanitize, onChange, limits } = options;
  const supervisor = await attachSupervisor(guest, env, adopted ? 'again' : 'new');
  const { statuses, events, machineEnded } = supervisor;
  const check: HealthCheck = { port: Number(env.PORT), host, path: spec.health };
  const workers = workerNames(spec);
  const lastLines = new Map<string, string[]>();
  const hasEnded = (name: string): boolean => (statuses.get(name)?.status ?? null) !== null;
  let probing = new AbortController();
  let lastResult: ProbeResult = 'closed';
  let lastProbe: Promise<ProbeResult> = Promise.resolve(lastResult);
  let [mustBeHealthy, rechecking] = [false, false];

  function start(name: string, restartPolicy: 'keep' | 'once'): void {
    lastLines.set(name, []);
    supervisor.start(name, spec.processes[name] ?? '', restartPolicy);
  }

  function unhealthyError(name: string, state: string, fix = 'Fix the error, and push again.'): BerthError {
    const lines = lastLines.get(name) ?? [];
    const details =
      lines.length > 0 ? ['Its last lines:', ...lines.map((line) => `  ${line}`)] : ['It printed nothing.'];
    return new BerthError({ code: 'unhealthy', message: `The process '${name}' ${state}.`, details, fix });
  }

  /**
   * Probes `web` until it is ready. The interval between probes grows over time, so a quick start is noticed
   * immediately, and a slow one does not have to compete with constant probes.
   */
  async function probeUntilReady(signal: AbortSignal): Promise<void> {
    const startedAt = performance.now();
    for (let answeringSince = Number.POSITIVE_INFINITY; ; ) {
      await lastProbe;
      signal.throwIfAborted();
      const probedAt = performance.now();
      lastProbe = probeHealth(guest, check, signal);
      const result = await lastProbe;
      signal.throwIfAborted();
      const now = performance.now();
      lastResult = result;
      if (typeof result === 'number') answeringSince = Math.min(answeringSince, now);
      if (isHealthy(result, check) || (!mustBeHealthy && now - answeringSince > LENIENT_AFTER_MS)) break;
      const minDelayMs = result === 'closed' ? Math.max(4, now - probedAt) : 100;
      await sleep(Math.min(1000, Math.max(minDelayMs, (now - startedAt) / 40)), undefined, { signal });
    }
    processGroup.ready = true;
    const web = statuses.get('web');
    if (web) events.emit('change', web);
  }

  machineEnded.addEventListener('abort', () => probing.abort());
  events.on('line', (name, raw) => {
    const line = sanitize(raw);
    const recentLines = lastLines.get(name) ?? [];
    if (recentLines.push(line) > LINES_SHOWN) recentLines.shift();
    if (name !== 'release') logs.write(name, line);
  });
  events.on('change', ({ name, state, status, delay }) => {
    if (state === 'restarting') logs.write('berth', `${name} ${describeExit(status)}, and starts again in ${delay} s`);
    if (name === 'web' && !(state === 'running' && processGroup.ready)) {
      processGroup.ready = false;
      probing.abort();
      probing = new AbortController();
      if (state === 'running' && !machineEnded.aborted) probeUntilReady(probing.signal).catch(() => {});
    }
    onChange();
  });

  async function waitUntilHealthy({ progress, signal }: OperationContext): Promise<void> {
    const isDecided = (): boolean => processGroup.ready || hasEnded('web');
    const wait = async (ms: number): Promise<void> => {
      const timeout = timeoutSignal(ms, signal);
      await supervisor
        .waitUntil(isDecided, timeout)
        .catch(() => (signal.aborted ? signal : machineEnded).throwIfAborted());
    };
    const limitMs = limits.startTime * 1000;
    await wait(Math.min(STILL_WAITING_NOTICE_MS, limitMs));
    if (!isDecided() && limitMs > STILL_WAITING_NOTICE_MS) {
      const { state, fix, certain } = await diagnoseHealthFailure(guest, check, lastResult);
      progress(`Still waiting: web ${state}.${certain ? ` ${fix}` : ''}`);
      await wait(limitMs - STILL_WAITING_NOTICE_MS);
    }
    if (hasEnded('web'))
      throw unhealthyError('web', `${describeExit(statuses.get('web')?.status ?? null)} before it was healthy`);
    if (processGroup.ready) return;
    const { state, fix } = await diagnoseHealthFailure(guest, check, lastResult);
    throw unhealthyError('web', `${state}, after ${formatDuration(limits.startTime)}`, fix);
  }

  const processGroup: ProcessGroup = {
    guest,
    env,
    port: check.port,
    traffic: createTraffic(),
    ready: false,
    unhealthy: false,
    checkHealth() {
      if (rechecking) return;
      rechecking = true;
      void probeHealth(guest, check, timeoutSignal(RECHECK_TIMEOUT_MS, machineEnded)).then((result) => {
        const unhealthy = !isHealthy(result, check);
        if (unhealthy !== processGroup.unhealthy && processGroup.ready)
          logs.write('berth', `A replica of web ${unhealthy ? 'fails' : 'passes'} its health check`);
        [processGroup.unhealthy, rechecking] = [unhealthy, false];
      });
    },
    statuses: () => [...statuses.values()].filter(({ name }) => name !== 'release'),
    async runRelease({ progress, output, signal }) {
      if (spec.processes.release === undefined) return;
      progress(`Running release: ${spec.processes.release}`);
      const show = (name: string, line: string): void => (name === 'release' ? output(sanitize(line)) : undefined);
      events.on('line', show);
      start('release', 'once');
      await supervisor
        .waitUntil(() => hasEnded('release'), timeoutSignal(limits.buildTime * 1000, signal))
        .catch(() => (signal.aborted ? signal : machineEnded).throwIfAborted())
        .finally(() => events.off('line', show));
      const status = statuses.get('release')?.status ?? null;
      if (status === 0) return;
      const outcome = status === null ? `took more than ${formatDuration(limits.buildTime)}` : describeExit(status);
      throw new BerthError({
        code: 'unhealthy',
        message: `The process 'release' ${outcome}.`,
        fix: 'Fix the error, and push again.',
      });
    },
    async startWeb(context) {
      if (spec.processes.web === undefined) return;
      mustBeHealthy = context !== undefined;
      context?.progress(`Starting web: ${spec.processes.web}`);
      start('web', 'keep');
      if (context) await waitUntilHealthy(context);
      mustBeHealthy = false;
    },
    startWorkers() {
      for (const name of workers) start(name, 'keep');
    },
    async checkWorkers(signal) {
      if (workers.length === 0) return;
      await supervisor
        .waitUntil(() => workers.some(hasEnded), timeoutSignal(WORKER_MIN_UPTIME_MS, signal))
        .catch(() => (signal.aborted ? signal : machineEnded).throwIfAborted());
      const ended = workers.find(hasEnded);
      if (ended)
        throw unhealthyError(ended, `${describeExit(statuses.get(ended)?.status ?? null)} as soon as it started`);
    },
    stopWorkers: () => supervisor.stop(workers, limits.stopTime),
    stopAll: () => supervisor.stop([...statuses.keys()], limits.stopTime),
  };
  return processGroup;
}
