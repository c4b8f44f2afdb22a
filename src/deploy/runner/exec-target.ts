import type { Duplex } from 'node:stream';
import type { App } from '../../core/apps/apps.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import { unlessAborted } from '../../lib/async/abort-signals.js';
import { BerthError } from '../../lib/errors.js';
import type { Fleet, GuestProcess, Machine, ProcessRequest, UserMachines } from '../../machines/index.js';
import type { OperationContext, ProcessGroup } from './process-group.js';
import type { Runner } from './runner.js';

/**
 * A place where a user can run commands: one of their machines, or the machine that an app runs in. Both methods start
 * the machine if it is not running.
 */
export interface ExecTarget {
  name: string;
  startProcess(request: ProcessRequest, context: OperationContext): Promise<GuestProcess>;
  /** Connects to a port on the target's loopback. */
  dial(port: number, signal: AbortSignal): Promise<Duplex>;
}

/** Wraps a process request so that it runs in /app, with the app's environment variables and tools. */
export function withAppEnvironment(request: ProcessRequest, env: EnvVariables): ProcessRequest {
  const command = request.subsystem ? undefined : `. /.berth/scripts/in-app; ${request.command ?? 'exec bash'}`;
  return { ...request, command, env: { ...request.env, ...env } };
}

export function machineExecTarget(
  { machines, fleet }: { machines: UserMachines; fleet: Fleet },
  machine: Machine,
): ExecTarget {
  return {
    name: machine.name ?? '',
    startProcess: (request, context) => machines.lifecycle.startProcess(machine, request, context),
    dial: async (port, signal) => (await fleet.start(machine.id, signal)).dial(port),
  };
}

export function appExecTarget(runner: Runner, { id, name }: App): ExecTarget {
  /** Calls `use` once the app's machine is up. The app stays awake until `use` fails or calls `end`. */
  async function keepAwake<T>(
    signal: AbortSignal,
    use: (processGroup: ProcessGroup, end: () => void) => Promise<T>,
  ): Promise<T> {
    const [processGroup, end] = await runner
      .whenReady(id, 'machine', signal, (group) => [group, group.traffic.begin('stream')] as const)
      .catch((error: unknown) => {
        if (!(error instanceof BerthError) || !error.command) throw error;
        throw new BerthError({
          code: error.code,
          message: `${name} cannot be entered. ${error.message}`,
          command: `${error.command} ${name}`,
        });
      });
    return use(processGroup, end).catch((error: unknown) => {
      end();
      throw error;
    });
  }

  return {
    name,
    startProcess: (request, { progress, signal }) =>
      keepAwake(signal, async ({ guest, env }, end) => {
        const process = await unlessAborted(guest.start(withAppEnvironment(request, env)), signal, (late) =>
          late.close(),
        );
        async function wait(hangUp: AbortSignal): Promise<number> {
          const status = await process.wait(hangUp).finally(end);
          if (runner.appRuntime(id)?.live?.processGroup?.guest !== guest)
            progress(`${name} is no longer running in this session's machine.`);
          return status;
        }
        return { ...process, wait };
      }),
    dial: (port, signal) => keepAwake(signal, async ({ guest }, end) => (await guest.dial(port)).once('close', end)),
  };
}
