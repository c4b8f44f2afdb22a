import type { Duplex } from 'node:stream';
import type { App } from '../apps/apps.js';
import { BerthError } from '../lib/errors.js';
import { unlessAborted } from '../lib/signals.js';
import type { Variables } from '../machines/environment.js';
import type { GuestProcess, ProcessRequest } from '../machines/guest/link.js';
import type { Machines } from '../machines/machines.js';
import type { Machine } from '../machines/records.js';
import type { Asker, Run } from './run.js';
import type { Runner } from './runner.js';

/**
 * Somewhere that an owner can run commands: a machine, or the machine that an app runs in. Using it starts it if
 * necessary.
 */
export interface Place {
  name: string;
  enter(request: ProcessRequest, asker: Asker): Promise<GuestProcess>;
  /** Connects to a port on the target's loopback. */
  dial(port: number, signal: AbortSignal): Promise<Duplex>;
}

/** Wraps a process request so that it runs in /app, with the app's environment variables and tools. */
export function inApp(request: ProcessRequest, env: Variables): ProcessRequest {
  const command = request.subsystem ? undefined : `. /.berth/scripts/in-app; ${request.command ?? 'exec bash'}`;
  return { ...request, command, env: { ...request.env, ...env } };
}

export function machinePlace({ lifecycle, fleet }: Machines, machine: Machine): Place {
  return {
    name: machine.name ?? '',
    enter: (request, asker) => lifecycle.enter(machine, request, asker),
    dial: async (port, signal) => (await fleet.start(machine.id, signal)).dial(port),
  };
}

export function appPlace(runner: Runner, { id, name }: App): Place {
  /** Calls `use` once the app's machine is up. The app stays awake until `use` fails or calls `end`. */
  async function visit<T>(signal: AbortSignal, use: (run: Run, end: () => void) => Promise<T>): Promise<T> {
    const [run, end] = await runner
      .whenOpen(id, 'machine', signal, (opened) => [opened, opened.traffic.begin('stream')] as const)
      .catch((error: unknown) => {
        if (!(error instanceof BerthError) || !error.command) throw error;
        throw new BerthError({
          code: error.code,
          message: `${name} cannot be entered. ${error.message}`,
          command: `${error.command} ${name}`,
        });
      });
    return use(run, end).catch((error: unknown) => {
      end();
      throw error;
    });
  }

  return {
    name,
    enter: (request, { say, signal }) =>
      visit(signal, async ({ guest, env }, end) => {
        const process = await unlessAborted(guest.start(inApp(request, env)), signal, (late) => late.close());
        async function wait(hangUp: AbortSignal): Promise<number> {
          const status = await process.wait(hangUp).finally(end);
          if (runner.slot(id)?.live?.run?.guest !== guest)
            say(`${name} is no longer running in this session's machine.`);
          return status;
        }
        return { ...process, wait };
      }),
    dial: (port, signal) => visit(signal, async ({ guest }, end) => (await guest.dial(port)).once('close', end)),
  };
}
