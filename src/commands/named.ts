import type { Caller } from '../accounts/caller.js';
import type { App, Apps } from '../apps/apps.js';
import type { AppControls } from '../deploy/controls.js';
import type { Machine } from '../machines/records.js';
import { appPlace, machinePlace, type Place } from '../runner/places.js';
import type { Permissions } from '../sharing/permissions.js';
import { type AppDetails, type AppOptions, describeApp } from './app-summary.js';
import { type MachineOptions, type MachineSummary, summariseMachine } from './machine-summary.js';

/** The app or machine that a name refers to. */
export type Named = { app: App; machine?: undefined } | { machine: Machine; app?: undefined };

export interface NamedOptions extends MachineOptions, AppOptions {
  apps: Apps;
  controls: AppControls;
  permissions: Permissions;
}

/** Finds the machine, site or app with this name, and throws if the caller can reach none. */
export async function lookUp(
  { apps, machines }: Pick<NamedOptions, 'apps' | 'machines'>,
  caller: Caller,
  name: string,
): Promise<Named> {
  const machine = await machines.records.find(caller, name);
  return machine ? { machine } : { app: await apps.get(caller, name) };
}

/** Returns the details of the machine, site or app with this name. */
export async function describe(
  options: NamedOptions,
  caller: Caller,
  name: string,
): Promise<AppDetails | MachineSummary> {
  const { app, machine } = await lookUp(options, caller, name);
  return machine ? summariseMachine(machine, options) : describeApp(app, options);
}

/**
 * Returns a handle for running processes in the named machine or app. Throws if the name is a site with no processes.
 */
export async function placeNamed(options: NamedOptions, caller: Caller, name: string): Promise<Place> {
  const { app, machine } = await lookUp(options, caller, name);
  if (machine) return machinePlace(options.machines, machine);
  await options.controls.runnable(app);
  return appPlace(options.runner, app);
}
