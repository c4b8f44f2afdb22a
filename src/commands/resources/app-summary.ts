import type { Addresses } from '../../config/addresses.js';
import { type Visibility, visibilityOf } from '../../core/access/targets.js';
import type { App } from '../../core/apps/apps.js';
import { RELEASE_PATH, releaseLabel, releaseName } from '../../core/apps/release-name.js';
import type { Release, Releases } from '../../core/apps/releases.js';
import { machineRuntimeFor } from '../../deploy/runner/app-instance.js';
import { type AppState, appState } from '../../deploy/runner/app-status.js';
import type { Runner } from '../../deploy/runner/runner.js';
import {
  formatBytes,
  formatCount,
  formatDuration,
  formatMib,
  formatTimeAgo,
  formatUtcMinute,
} from '../../lib/text/units.js';
import type { MachineHost, Runtime, Workloads } from '../../machines/index.js';
import type { Certificates } from '../../services/tls/certificates.js';
import { formatLlmAccess, formatMachineSize, formatTakedown } from './machine-summary.js';

export interface AppSummaryOptions {
  releases: Releases;
  runner: Runner;
  workloads: Workloads;
  machineHost: MachineHost;
  certificates: Pick<Certificates, 'coversAllSubdomains' | 'hasAcmeCertificate'>;
  addresses: Addresses;
}

/** A site or app as commands return it. The keys are public, in `--json` output and in the API. */
export interface AppSummary {
  name: string;
  /** 'app' if the live release has processes, otherwise 'site'. */
  kind: 'site' | 'app';
  /**
   * 'empty', 'deploying' and 'failed' apply only until a first release goes live. After that, a site stays 'live' even
   * if a later deploy fails, and an app has the state of its processes.
   */
  state: 'empty' | 'deploying' | 'failed' | 'live' | AppState;
  url: string;
  remote: string;
  release: number | null;
  branch: string | null;
  dir: string;
  spa: boolean;
  public: boolean;
  visibility: Visibility;
  previews: boolean;
  viewer: boolean;
  /** How many times each file can be downloaded, or null for no limit. */
  downloads: number | null;
  kv: boolean;
  kvRead: App['kv_read'];
  kvWrite: App['kv_write'];
  proxy: boolean;
  stats: App['stats'];
  labels: string[];
  expiresAt: string | null;
  /**
   * The reason that an administrator gave for taking the app down, which may be empty. Null if it is not taken down.
   */
  takedown: string | null;
  llm: boolean;
  llmBuilds: boolean;
  llmPreviews: boolean;
  /** The fingerprint of the key that the app's LLM calls are billed to. */
  billing: string;
  /** Idle seconds before the app goes to sleep, or null if it never sleeps. */
  sleep: number | null;
  /** For a preview, the name of the site or app that it belongs to. Otherwise null. */
  previewOf: string | null;
  createdAt: string;
}

/** A release as commands return it. The keys are public, in `--json` output and in the API. */
export interface ReleaseSummary {
  number: number;
  commit: string;
  state: Release['state'];
  live: boolean;
  /**
   * The URL at which this release can be viewed, whether or not it is live. Null if the release has no static files.
   */
  url: string | null;
  branch: string;
  dir: string;
  subject: string;
  /** Whether the release was created for new code, or only for changed environment variables. */
  cause: Release['cause'];
  /** The command line of each process by name, if the release has processes. */
  processes: Record<string, string> | null;
  files: number | null;
  bytes: number | null;
  error: string | null;
  fingerprint: string;
  createdAt: string;
}

export function summariseApp(
  app: App,
  { live, newest }: { live: Release | undefined; newest: Release | undefined },
  { runner, addresses }: AppSummaryOptions,
): AppSummary {
  const { name, branch, dir, spa, previews, live_release: release } = app;
  const stateBeforeFirstRelease = newest?.state === 'deploying' ? 'deploying' : 'failed';
  const siteState = release !== null ? 'live' : newest ? stateBeforeFirstRelease : 'empty';
  // A preview is named BRANCH--APP.
  const previewOf = name.split('--')[1] ?? null;
  return {
    name,
    kind: live?.bundle ? 'app' : 'site',
    state: live?.bundle ? appState(app, runner.appRuntime(app.id)) : siteState,
    url: addresses.url(name),
    remote: addresses.remote(previewOf ?? name),
    ...{ release, branch, dir, spa, previews, previewOf, public: app.public, sleep: app.sleep_after },
    visibility: visibilityOf(app),
    ...{
      downloads: app.downloads,
      kv: app.kv,
      kvRead: app.kv_read,
      kvWrite: app.kv_write,
      proxy: app.proxy,
      stats: app.stats,
    },
    ...{
      viewer: app.viewer,
      labels: app.labels,
      expiresAt: app.expires_at?.toISOString() ?? null,
      takedown: app.takedown,
    },
    ...{ llm: app.llm, llmBuilds: app.llm_builds, llmPreviews: app.llm_previews, billing: app.billed_to },
    createdAt: app.created_at.toISOString(),
  };
}

/**
 * Returns the permanent URL of a site's release, or null if the release has no static files. If a new subdomain needs
 * no certificate of its own, the release gets a subdomain, where links such as `/style.css` stay inside the release.
 * Otherwise the URL is a path on the site's own host.
 */
export function releaseUrl(
  { number, manifest }: Release,
  { name }: App,
  { certificates, addresses }: AppSummaryOptions,
): string | null {
  if (!manifest) return null;
  const label = releaseLabel(number, manifest);
  const subdomain = certificates.coversAllSubdomains() && releaseName(label, name);
  return subdomain ? addresses.url(subdomain) : `${addresses.url(name)}${RELEASE_PATH}${label}/`;
}

export function summariseRelease(release: Release, app: App, options: AppSummaryOptions): ReleaseSummary {
  const { number, commit, state, branch, dir, subject, files, bytes, error, fingerprint } = release;
  return {
    number,
    commit,
    state,
    live: number === app.live_release,
    url: releaseUrl(release, app, options),
    branch,
    dir,
    subject,
    cause: release.cause,
    processes: release.spec?.processes ?? null,
    files,
    bytes: bytes === null ? null : Number(bytes),
    error,
    fingerprint,
    createdAt: release.created_at.toISOString(),
  };
}

/** The details that only an app with processes has. */
interface ProcessDetails {
  /** The number of replicas of the web process. */
  web: number;
  runtime: Runtime;
  isolation: string;
  cpus: number;
  memoryMib: number;
  diskMib: number;
  /** Why the app failed to start, while it is waiting to be retried. Otherwise null. */
  error: string | null;
}

export interface AppDetails extends AppSummary, Partial<ProcessDetails> {
  volumeMib: number;
  volumeMounted: boolean;
  liveRelease: ReleaseSummary | null;
  newestRelease: ReleaseSummary | null;
}

async function describeProcesses(
  app: App,
  live: Release | undefined,
  { runner, workloads, machineHost }: AppSummaryOptions,
): Promise<ProcessDetails | undefined> {
  if (!live?.spec) return undefined;
  const appRuntime = runner.appRuntime(app.id);
  const runtime =
    appRuntime?.live?.machine.runtime ??
    (await machineRuntimeFor(app, live.spec, workloads).catch(() => 'qemu' as const));
  const isolation = await machineHost.isolation({ runtime, id: appRuntime?.live?.machine.id });
  return {
    runtime,
    isolation,
    ...machineHost.sizes.defaultSize(),
    ...live.spec.size,
    web: app.web,
    error: appRuntime?.failure?.retry ? appRuntime.failure.reason : null,
  };
}

/** Returns an app's summary together with its releases, volume and process details. */
export async function describeApp(app: App, options: AppSummaryOptions): Promise<AppDetails> {
  const { releases } = options;
  const [[newest], live] = await Promise.all([releases.list(app.id, 1), releases.find(app.id, app.live_release)]);
  return {
    ...summariseApp(app, { live, newest }, options),
    ...(await describeProcesses(app, live, options)),
    volumeMib: app.volume_mib,
    volumeMounted: Boolean(live?.spec?.volumeMib),
    liveRelease: live ? summariseRelease(live, app, options) : null,
    newestRelease: newest ? summariseRelease(newest, app, options) : null,
  };
}

/**
 * Formats an app's settings as KEY=VALUE pairs. The viewer, downloads, kv, proxy and stats settings appear only while
 * they are on.
 */
export function formatAppSettings(app: AppSummary): string {
  const { branch, dir, spa, previews, sleep, downloads, stats } = app;
  const settings = [
    `branch=${branch ?? ''} dir=${dir} spa=${spa} previews=${previews} sleep=${sleep === null ? 'off' : formatDuration(sleep)}`,
    app.viewer && 'viewer=true',
    downloads && `downloads=${downloads}`,
    app.kv && `kv=on kv-read=${app.kvRead} kv-write=${app.kvWrite}`,
    app.proxy && 'proxy=on',
    stats !== 'off' && `stats=${stats}`,
  ];
  return settings.filter(Boolean).join(' ');
}

/** Returns the label and value pairs that `show` prints for a site or app. */
export function appFields(app: AppDetails): [string, string | null][] {
  const { liveRelease: live, newestRelease: newest, cpus = 0, memoryMib = 0, diskMib = 0 } = app;
  const files = live && `${formatCount(live.files ?? 0, 'file')}, ${formatBytes(live.bytes ?? 0)}`;
  return [
    ['Name', app.name],
    ['Kind', app.previewOf ? `${app.kind}, a preview of ${app.previewOf}` : app.kind],
    ['State', app.error ? `${app.state}. ${app.error}` : app.state],
    ['URL', app.public ? app.url : `${app.url} (${app.visibility})`],
    ['Taken down', formatTakedown(app)],
    [
      Date.parse(app.expiresAt ?? '') < Date.now() ? 'Expired' : 'Expires',
      app.expiresAt && formatUtcMinute(app.expiresAt),
    ],
    ['Remote', app.remote],
    [
      'Release',
      live && `${live.number}: ${live.commit.slice(0, 7)} ${live.subject} (${formatTimeAgo(live.createdAt)})`,
    ],
    ['Runs in', app.isolation ?? null],
    ['Size', app.kind === 'app' ? formatMachineSize({ cpus, memoryMib, diskMib }) : files],
    [
      'Volume',
      app.volumeMib > 0
        ? `${formatMib(app.volumeMib)}${app.volumeMounted ? ' at /data' : ', kept but not mounted'}`
        : null,
    ],
    ['Newest', newest && !newest.live ? `${newest.number}: ${newest.error ?? newest.state}` : null],
    ['LLM', app.kind === 'app' || app.llmBuilds ? formatLlmAccess(app) : null],
    ['Labels', app.labels.join(' ')],
    ['Settings', formatAppSettings(app)],
  ];
}
