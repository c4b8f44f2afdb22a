import type { App } from '../apps/apps.js';
import type { ProcessSpec } from '../db/schema.js';
import type { Instance } from './instance.js';
import type { Slot } from './slot.js';

export type AppState = 'running' | 'starting' | 'crashed' | 'sleeping' | 'stopped';

export interface ProcessSummary {
  name: string;
  release: number;
  /** 'restarting' is the pause after a crash. 'draining' is an earlier release that still has requests to finish. */
  state: AppState | 'restarting' | 'draining' | 'exited';
  since: string | null;
  restarts: number;
  /** The process's last exit status. */
  status: number | null;
  command: string;
}

/** Returns the state, on this server, of an app whose live release has processes. */
export function appState(app: App, slot: Readonly<Slot> | undefined): AppState {
  const run = slot?.live?.run;
  if (app.stopped) return 'stopped';
  if (!run)
    return slot?.trouble?.retry ? 'crashed' : slot?.tasks === 0 && app.sleep_after !== null ? 'sleeping' : 'starting';
  const statuses = run.statuses();
  const web = statuses.find(({ name }) => name === 'web');
  if (run.ready) return 'running';
  if (web) return web.state === 'restarting' || web.restarts > 0 ? 'crashed' : 'starting';
  return statuses.some(({ state }) => state === 'restarting') ? 'crashed' : 'running';
}

function rowsOf({ run, launch }: Instance): ProcessSummary[] {
  return (run?.statuses() ?? []).map(({ name, state, since, restarts, status, command }) => ({
    ...{ name, restarts, status, command, release: launch.release, since: since.toISOString() },
    state: name === 'web' && state === 'running' && !run?.ready ? 'starting' : state,
  }));
}

/** Lists an app's processes: those of the live release, with `web` first, and then those that are draining. */
export function processSummaries(
  app: App,
  live: { release: number; spec: ProcessSpec },
  slot: Readonly<Slot> | undefined,
): ProcessSummary[] {
  const known = slot?.live ? rowsOf(slot.live) : [];
  const copies = slot?.copies.flatMap(rowsOf) ?? [];
  const idle = {
    release: live.release,
    since: null,
    restarts: 0,
    status: null,
    state: slot?.live?.run ? 'starting' : appState(app, slot),
  } as const;
  const current = Object.entries(live.spec.processes)
    .filter(([name]) => name !== 'release')
    .map(([name, command]): ProcessSummary => known.find((row) => row.name === name) ?? { name, command, ...idle })
    .concat(copies)
    .sort((a, b) => Number(b.name === 'web') - Number(a.name === 'web'));
  const old = [...(slot?.draining.keys() ?? [])].flatMap(rowsOf).filter(({ state }) => state !== 'exited');
  return [...current, ...old.map((row): ProcessSummary => ({ ...row, state: 'draining' }))];
}
