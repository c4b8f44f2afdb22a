import type { Limits } from '../../config/limits.js';

/**
 * The most deploy durations to keep between two Prometheus scrapes. If nothing scrapes the server, the oldest are
 * dropped.
 */
const MAX_DEPLOY_TIMES = 1000;

/**
 * The limits that each have their own counter of refused requests. When any other limit refuses a command, that is
 * counted only under the command's error code.
 */
const COUNTED_LIMITS = [
  'httpConnections',
  'httpAddressConnections',
  'tlsHandshakes',
  'tlsHandshakeTime',
  'httpHeaders',
  'httpHeadersTime',
  'httpSlowBytes',
  'sshConnections',
  'sshLogins',
  'sshLoginTime',
  'sshAttempts',
  'sshFailures',
  'sshChannels',
  'sshForwards',
  'sshSessions',
  'apiCalls',
  'apiAtOnce',
  'deployQueue',
  'buildQueue',
] as const satisfies (keyof Limits)[];

export type CountedLimit = (typeof COUNTED_LIMITS)[number];
/** The interface that a command arrived through. */
export type InterfaceName = 'ssh' | 'api' | 'mcp' | 'dashboard' | 'machine';
export type DeployOutcome = 'live' | 'failed' | 'cancelled';
export type LlmOutcome = 'ok' | 'refused' | 'failed' | 'cancelled';

export interface QueueLength {
  running: number;
  waiting: number;
}

/**
 * Counters and gauges of this server's activity since it started. They are plain numbers, so that updating them is
 * cheap.
 */
export interface Meters {
  /** Counts of HTTP responses, indexed by the first digit of the status. */
  responses: Float64Array;
  connections: { http: number; ssh: number };
  refusals: Record<CountedLimit, number>;
  /** Counts of commands, by interface and then by outcome ('ok' or an error code). */
  commands: Record<InterfaceName, Record<string, number>>;
  queues: { deploys: QueueLength; builds: QueueLength };
  deploys: Record<DeployOutcome, number>;
  /** The deploy durations that Prometheus has not scraped yet. */
  deployTimes: { outcome: DeployOutcome; seconds: number }[];
  llmCalls: Record<LlmOutcome, number>;
}

export function createMeters(): Meters {
  // Start these at zero, because Prometheus sees no increase in a series that first appears at 1.
  const initialOutcomes = (): Record<string, number> => ({ ok: 0, internal: 0 });
  return {
    responses: new Float64Array(10),
    connections: { http: 0, ssh: 0 },
    refusals: Object.fromEntries(COUNTED_LIMITS.map((name) => [name, 0])) as Meters['refusals'],
    commands: {
      ssh: initialOutcomes(),
      api: initialOutcomes(),
      mcp: initialOutcomes(),
      dashboard: initialOutcomes(),
      machine: initialOutcomes(),
    },
    queues: { deploys: { running: 0, waiting: 0 }, builds: { running: 0, waiting: 0 } },
    deploys: { live: 0, failed: 0, cancelled: 0 },
    deployTimes: [],
    llmCalls: { ok: 0, refused: 0, failed: 0, cancelled: 0 },
  };
}

export function countDeploy({ deploys, deployTimes }: Meters, outcome: DeployOutcome, seconds: number): void {
  deploys[outcome]++;
  if (deployTimes.push({ outcome, seconds }) > MAX_DEPLOY_TIMES) deployTimes.shift();
}

/** Starts a stopwatch. The returned function gives the elapsed time in whole milliseconds. */
export function stopwatch(): () => number {
  const began = performance.now();
  return () => Math.round(performance.now() - began);
}
