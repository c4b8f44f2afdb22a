import type { App } from '../apps/apps.js';
import type { Release, Releases } from '../apps/releases.js';
import type { Addresses } from '../lib/addresses.js';
import { ago, count, formatBytes } from '../lib/units.js';

export interface AppSummary {
  name: string;
  kind: 'site';
  /** A site with a live release is 'live', whatever became of a later deploy. */
  state: 'empty' | 'deploying' | 'failed' | 'live';
  url: string;
  remote: string;
  release: number | null;
  branch: string | null;
  dir: string;
  spa: boolean;
  createdAt: string;
}

export interface ReleaseSummary {
  number: number;
  commit: string;
  state: Release['state'];
  live: boolean;
  branch: string;
  dir: string;
  subject: string;
  files: number | null;
  bytes: number | null;
  error: string | null;
  fingerprint: string;
  createdAt: string;
}

export function summariseApp(app: App, newest: Release | undefined, addresses: Addresses): AppSummary {
  const { name, branch, dir, spa, live_release: release } = app;
  const pending = newest?.state === 'deploying' ? 'deploying' : 'failed';
  return {
    name,
    kind: 'site',
    state: release !== null ? 'live' : newest ? pending : 'empty',
    url: addresses.url(name),
    remote: addresses.remote(name),
    release,
    branch,
    dir,
    spa,
    createdAt: app.created_at.toISOString(),
  };
}

export function summariseRelease(release: Release, app: App): ReleaseSummary {
  const { number, commit, state, branch, dir, subject, files, bytes, error, fingerprint } = release;
  return {
    number,
    commit,
    state,
    live: number === app.live_release,
    branch,
    dir,
    subject,
    files,
    bytes: bytes === null ? null : Number(bytes),
    error,
    fingerprint,
    createdAt: release.created_at.toISOString(),
  };
}

export interface AppDetails extends AppSummary {
  liveRelease: ReleaseSummary | null;
  newestRelease: ReleaseSummary | null;
}

export async function describeApp(
  app: App,
  { releases, addresses }: { releases: Releases; addresses: Addresses },
): Promise<AppDetails> {
  const [[newest], live] = await Promise.all([releases.list(app.id, 1), releases.find(app.id, app.live_release)]);
  return {
    ...summariseApp(app, newest, addresses),
    liveRelease: live ? summariseRelease(live, app) : null,
    newestRelease: newest ? summariseRelease(newest, app) : null,
  };
}

export function appFields({ liveRelease: live, newestRelease: newest, ...app }: AppDetails): [string, string | null][] {
  return [
    ['Name', app.name],
    ['Kind', app.kind],
    ['State', app.state],
    ['URL', app.url],
    ['Remote', app.remote],
    ['Release', live && `${live.number}: ${live.commit.slice(0, 7)} ${live.subject} (${ago(live.createdAt)})`],
    ['Size', live && `${count(live.files ?? 0, 'file')}, ${formatBytes(live.bytes ?? 0)}`],
    ['Newest', newest && !newest.live ? `${newest.number}: ${newest.error ?? newest.state}` : null],
    ['Settings', `branch=${app.branch ?? ''} dir=${app.dir} spa=${app.spa}`],
  ];
}
