import type { Caller } from '../../core/accounts/caller.js';
import type { App, Apps } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { appExecTarget, type ExecTarget, machineExecTarget } from '../../deploy/runner/exec-target.js';
import type { Machine, UserMachines } from '../../machines/index.js';
import { type AppDetails, type AppSummaryOptions, describeApp } from './app-summary.js';
import { type MachineSummary, type MachineSummaryOptions, summariseMachine } from './machine-summary.js';

/** The app or machine that a name refers to. */
export type NamedTarget = { app: App; machine?: undefined } | { machine: Machine; app?: undefined };

/** Resolves a name that may belong to a machine, a site or an app. */
export interface TargetLookup {
  /** Returns the machine, site or app with this name. Throws if there is none, or if the caller has no access to it. */
  get(caller: Caller, name: string): Promise<NamedTarget>;
  /** Returns the details of the machine, site or app with this name. */
  describe(caller: Caller, name: string): Promise<AppDetails | MachineSummary>;
  /** Returns a handle for running processes in the named machine or app. Throws for a site, which has no processes. */
  getExecTarget(caller: Caller, name: string): Promise<ExecTarget>;
}

interface TargetLookupOptions extends MachineSummaryOptions, AppSummaryOptions {
  apps: Apps;
  machines: UserMachines;
  appControls: AppControls;
}

export function createTargetLookup(options: TargetLookupOptions): TargetLookup {
  const { apps, machines, appControls, fleet, runner } = options;

  async function get(caller: Caller, name: string): Promise<NamedTarget> {
    const machine = await machines.records.find(caller, name);
    return machine ? { machine } : { app: await apps.get(caller, name) };
  }

  return {
    get,
    async describe(caller, name) {
      const { app, machine } = await get(caller, name);
      return machine ? summariseMachine(machine, options) : describeApp(app, options);
    },
    async getExecTarget(caller, name) {
      const { app, machine } = await get(caller, name);
      if (machine) return machineExecTarget({ machines, fleet }, machine);
      await appControls.requireRunnable(app);
      return appExecTarget(runner, app);
    },
  };
}
