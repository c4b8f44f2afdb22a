import { Counter, collectDefaultMetrics, Gauge, Histogram, Registry } from 'prom-client';
import { type HostStatusOptions, readHostStatus } from './host-status.js';
import { METRIC_DEFINITIONS, type MetricDefinition } from './metric-definitions.js';

const DEPLOY_BUCKETS_SECONDS = [0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 900];
/**
 * Gauges that prom-client adds by default, and that Berth removes. Prometheus's own checks reject them, because only a
 * counter's name may end in `_total`. Each duplicates another metric anyway.
 */
const MISNAMED_GAUGES = [
  'nodejs_active_handles_total',
  'nodejs_active_requests_total',
  'nodejs_active_resources_total',
];

export type MetricsScraper = () => Promise<{ type: string; text: string }>;

/**
 * Creates the function that answers a Prometheus scrape. This also starts monitoring the event loop and the garbage
 * collector, for the life of the process.
 */
export function createMetricsScraper(options: HostStatusOptions): MetricsScraper {
  const { meters } = options;
  const persistent = new Registry();
  collectDefaultMetrics({ register: persistent });
  for (const name of MISNAMED_GAUGES) persistent.removeSingleMetric(name);
  const deployTimes = new Histogram({
    name: 'berth_deploy_duration_seconds',
    help: 'Duration of a deploy, excluding time in the queue',
    labelNames: ['outcome'],
    buckets: DEPLOY_BUCKETS_SECONDS,
    registers: [persistent],
  });
  for (const outcome of Object.keys(meters.deploys)) deployTimes.zero({ outcome });

  return async () => {
    const status = await readHostStatus(options);
    for (const { outcome, seconds } of meters.deployTimes.splice(0)) deployTimes.observe({ outcome }, seconds);
    const registry = Registry.merge([persistent]);
    for (const series of METRIC_DEFINITIONS) registerSeries(registry, series, series.read(status, meters));
    return { type: registry.contentType, text: await registry.metrics() };
  };
}

/**
 * Adds one metric to the registry, unless none of its values is known. Metrics are created anew for each scrape,
 * because prom-client would report a long-lived metric with no value as zero.
 */
function registerSeries(
  registry: Registry,
  { name, help, labels = [] }: MetricDefinition,
  samples: ReturnType<MetricDefinition['read']>,
): void {
  const known = samples.filter((sample) => typeof sample.at(-1) === 'number');
  if (known.length === 0) return;
  const definition = { name, help, labelNames: labels, registers: [registry] };
  const metric = name.endsWith('_total') ? new Counter(definition) : new Gauge(definition);
  for (const sample of known) metric.labels(...(sample.slice(0, -1) as string[])).inc(sample.at(-1) as number);
}
