import type { Meters } from '../../core/quotas/meters.js';
import type { HostStatus } from './host-status.js';

/**
 * The label values of a sample, followed by its value. A value of null or undefined means unknown, and the sample is
 * then left out of the scrape.
 */
type Sample = [...labels: string[], value: number | null | undefined];

/** A Prometheus metric, and how to read its samples. */
export interface MetricDefinition {
  /** A name that ends in `_total` is a counter. All others are gauges. */
  name: string;
  help: string;
  /** The label names. Label values always come from Berth's own source code, never from a tenant. */
  labels?: string[];
  read(status: HostStatus, meters: Meters): Sample[];
}

const MIB = 2 ** 20;

/**
 * Berth's own metrics, apart from the histogram of deploy times in prometheus.ts. Operators' dashboards and alerts rely
 * on these names, so do not change them.
 */
export const METRIC_DEFINITIONS: MetricDefinition[] = [
  {
    name: 'berth_http_responses_total',
    help: 'HTTP responses that were sent completely',
    labels: ['class'],
    read: (_, { responses }) => [2, 3, 4, 5].map((digit) => [`${digit}xx`, responses[digit]]),
  },
  {
    name: 'berth_connections',
    help: 'Open connections',
    labels: ['protocol'],
    read: ({ connections }) => Object.entries(connections).map(([protocol, { open }]) => [protocol, open]),
  },
  {
    name: 'berth_connections_limit',
    help: 'Maximum open connections',
    labels: ['protocol'],
    read: ({ connections }) => Object.entries(connections).map(([protocol, { limit }]) => [protocol, limit]),
  },
  {
    name: 'berth_refusals_total',
    help: 'Times that a limit rejected a client',
    labels: ['limit'],
    read: ({ refusals }) => Object.entries(refusals),
  },
  {
    name: 'berth_commands_total',
    help: 'Commands, pushes and fetches that have ended',
    labels: ['door', 'outcome'],
    read: (_, { commands }) =>
      Object.entries(commands).flatMap(([door, outcomes]) =>
        Object.entries(outcomes).map((counted): Sample => [door, ...counted]),
      ),
  },
  {
    name: 'berth_deploys_total',
    help: 'Deploys that have ended',
    labels: ['outcome'],
    read: (_, { deploys }) => Object.entries(deploys),
  },
  {
    name: 'berth_queue_jobs',
    help: 'Deploys, builds and webhook deliveries that are running or waiting',
    labels: ['queue', 'state'],
    read: ({ queues }) =>
      (['deploys', 'builds', 'webhooks'] as const).flatMap((queue): Sample[] => [
        [queue, 'running', queues[queue]?.running],
        [queue, 'waiting', queues[queue]?.waiting],
      ]),
  },
  {
    name: 'berth_machines_running',
    help: 'Running machines, including those of apps and builds',
    read: ({ machines }) => [[machines.running]],
  },
  {
    name: 'berth_machines_memory_bytes',
    help: 'Memory given to running machines',
    read: ({ machines }) => [[machines.memoryMib * MIB]],
  },
  {
    name: 'berth_machines_memory_limit_bytes',
    help: 'Memory that can be given to machines',
    read: ({ machines }) => [[machines.allowedMemoryMib * MIB]],
  },
  {
    name: 'berth_llm_calls_total',
    help: 'Calls to the LLM proxy that have ended',
    labels: ['outcome'],
    read: (_, { llmCalls }) => Object.entries(llmCalls),
  },
  { name: 'berth_llm_holds', help: 'LLM calls that are not settled yet', read: ({ queues }) => [[queues.llmHolds]] },
  { name: 'berth_database_up', help: 'Whether Postgres answered', read: ({ databaseUp }) => [[Number(databaseUp)]] },
  {
    name: 'berth_disk_free_bytes',
    help: 'Free space on the disk of BERTH_DATA or BERTH_STORAGE',
    labels: ['folder'],
    read: ({ disk }) => [
      ['data', disk.dataFreeBytes],
      ['storage', disk.storageFreeBytes],
    ],
  },
  {
    name: 'berth_disk_reserve_bytes',
    help: 'Free space under which pushes, uploads and new machines are refused',
    read: ({ disk }) => [[disk.reserveBytes]],
  },
  {
    name: 'berth_certificates',
    help: 'Certificates that are needed',
    labels: ['state'],
    read: ({ certificates }) =>
      (['valid', 'pending', 'failed', 'expired'] as const).map((state) => [state, certificates?.[state]]),
  },
  {
    name: 'berth_certificate_soonest_expiry_timestamp_seconds',
    help: 'When the first certificate from ACME or a file expires',
    read: ({ certificates }) => [[certificates?.soonestExpiry ? Date.parse(certificates.soonestExpiry) / 1000 : null]],
  },
];
