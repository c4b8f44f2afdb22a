import type { Caller } from '../accounts/caller.js';
import type { App, Apps } from '../apps/apps.js';
import type { AppControls } from '../deploy/controls.js';
import type { Machine } from '../machines/records.js';
import { appPlace, machinePlace, type Place } from '../runner/places.js';
import type { Permissions } from '../sharing/permissions.js';
import { type AppDetails, type AppOptions, describeApp } from './app-summary.js';
import { type MachineOptions, type MachineSummary, summariseMachine } from './machine-summary.js';

/** What a name stands for. */
export type Named = { app: App; machine?: undefined } | { machine: Machine; app?: undefined };

export interface NamedOptions extends MachineOptions, AppOptions {
  apps: Apps;
  controls: AppControls;
  permissions: Permissions;
}

export async function lookUp(
  { apps, machines }: Pick<NamedOptions, 'apps' | 'machines'>,
  caller: Caller,
  name: string,
): Promise<Named> {
  const machine = await machines.records.find(caller, name);
  return machine ? { machine } : { app: await apps.get(caller, name) };
}

export async function describe(
  options: NamedOptions,
  caller: Caller,
  name: string,
): Promise<AppDetails | MachineSummary> {
  const { app, machine } = await lookUp(options, caller, name);
  return machine ? summariseMachine(machine, options) : describeApp(app, options);
}

export async function placeNamed(options: NamedOptions, caller: Caller, name: string): Promise<Place> {
  const { app, machine } = await lookUp(options, caller, name);
  if (machine) return machinePlace(options.machines, machine);
  await options.controls.runnable(app);
  return appPlace(options.runner, app);
}
