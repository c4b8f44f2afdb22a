import type { App } from '../apps/apps.js';
import type { Release } from '../apps/releases.js';
import type { Addresses } from '../lib/addresses.js';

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
