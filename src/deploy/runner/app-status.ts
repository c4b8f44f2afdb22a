import type { App } from '../../core/apps/apps.js';
import type { ProcessSpec } from '../../storage/db/schema.js';
import type { AppInstance } from './app-instance.js';
import type { AppRuntime } from './app-runtime.js';

export type AppState = 'running' | 'starting' | 'crashed' | 'sleeping' | 'stopped';

export interface ProcessSummary {
  name: string;
  release: number;
  /**
   * 'restarting' means that the process crashed and is waiting to start again. 'draining' means that it belongs to an
   * earlier release and is finishing its open requests.
   */
  state: AppState | 'restarting' | 'draining' | 'exited';
  since: string | null;
  restarts: number;
  /** The process's last exit status. */
  status: number | null;
  command: string;
}

/** Returns the state, on this server, of an app whose live release has processes. */
export function appState(app: App, appRuntime: Readonly<AppRuntime> | undefined): AppState {
  const processGroup = appRuntime?.live?.processGroup;
  if (app.stopped) return 'stopped';
  if (!processGroup)
    return appRuntime?.failure?.retry
      ? 'crashed'
      : appRuntime?.pendingTasks === 0 && app.sleep_after !== null
        ? 'sleeping'
        : 'starting';
  const statuses = processGroup.statuses();
  const web = statuses.find(({ name }) => name === 'web');
  if (processGroup.ready) return 'running';
  if (web) return web.state === 'restarting' || web.restarts > 0 ? 'crashed' : 'starting';
  return statuses.some(({ state }) => state === 'restarting') ? 'crashed' : 'running';
}

function summariesOf({ processGroup, releaseSpec }: AppInstance): ProcessSummary[] {
  return (processGroup?.statuses() ?? []).map(({ name, state, since, restarts, status, command }) => ({
    ...{ name, restarts, status, command, release: releaseSpec.release, since: since.toISOString() },
    state: name === 'web' && state === 'running' && !processGroup?.ready ? 'starting' : state,
  }));
}

/** Lists an app's processes: those of the live release, with `web` first, and then those that are draining. */
export function processSummaries(
  app: App,
  live: { release: number; spec: ProcessSpec },
  appRuntime: Readonly<AppRuntime> | undefined,
): ProcessSummary[] {
  const liveRows = appRuntime?.live ? summariesOf(appRuntime.live) : [];
  const replicaRows = appRuntime?.replicas.flatMap(summariesOf) ?? [];
  const notStarted = {
    release: live.release,
    since: null,
    restarts: 0,
    status: null,
    state: appRuntime?.live?.processGroup ? 'starting' : appState(app, appRuntime),
  } as const;
  const current = Object.entries(live.spec.processes)
    .filter(([name]) => name !== 'release')
    .map(
      ([name, command]): ProcessSummary =>
        liveRows.find((row) => row.name === name) ?? { name, command, ...notStarted },
    )
    .concat(replicaRows)
    .sort((a, b) => Number(b.name === 'web') - Number(a.name === 'web'));
  const old = [...(appRuntime?.draining.keys() ?? [])].flatMap(summariesOf).filter(({ state }) => state !== 'exited');
  return [...current, ...old.map((row): ProcessSummary => ({ ...row, state: 'draining' }))];
}
