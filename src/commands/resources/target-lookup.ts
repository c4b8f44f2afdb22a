import type { Permissions } from '../../core/access/permissions.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { App, Apps } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { appExecTarget, type ExecTarget, machineExecTarget } from '../../deploy/runner/exec-target.js';
import type { Machine, UserMachines } from '../../machines/index.js';
import { type AppDetails, type AppSummaryOptions, describeApp } from './app-summary.js';
import { type MachineSummary, type MachineSummaryOptions, summariseMachine } from './machine-summary.js';

/** The app or machine that a name refers to. */
export type NamedTarget = { app: App; machine?: undefined } | { machine: Machine; app?: undefined };

export interface TargetOptions extends MachineSummaryOptions, AppSummaryOptions {
  apps: Apps;
  machines: UserMachines;
  appControls: AppControls;
  permissions: Permissions;
}

/** Finds the machine, site or app with this name. Throws if there is none, or if the caller has no access to it. */
export async function lookUpTarget(
  { apps, machines }: Pick<TargetOptions, 'apps' | 'machines'>,
  caller: Caller,
  name: string,
): Promise<NamedTarget> {
  const machine = await machines.records.find(caller, name);
  return machine ? { machine } : { app: await apps.get(caller, name) };
}

/** Returns the details of the machine, site or app with this name. */
export async function describeTarget(
  options: TargetOptions,
  caller: Caller,
  name: string,
): Promise<AppDetails | MachineSummary> {
  const { app, machine } = await lookUpTarget(options, caller, name);
  return machine ? summariseMachine(machine, options) : describeApp(app, options);
}

/**
 * Returns a handle for running processes in the named machine or app. Throws if the name is a site with no processes.
 */
export async function lookUpExecTarget(options: TargetOptions, caller: Caller, name: string): Promise<ExecTarget> {
  const { app, machine } = await lookUpTarget(options, caller, name);
  if (machine) return machineExecTarget({ machines: options.machines, fleet: options.fleet }, machine);
  await options.appControls.requireRunnable(app);
  return appExecTarget(options.runner, app);
}
