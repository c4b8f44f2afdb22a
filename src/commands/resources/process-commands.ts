import { z } from 'zod';
import type { App, Apps } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { processSummaries } from '../../deploy/runner/app-status.js';
import type { Runner } from '../../deploy/runner/runner.js';
import { UsageError } from '../../lib/errors.js';
import { formatTimeAgo } from '../../lib/text/units.js';
import type { Fleet, UserMachines } from '../../machines/index.js';
import { flag, nameArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import { runProcessIn, shellCommandArg, TMUX_ATTACH_COMMAND } from './run-process.js';
import type { TargetLookup } from './target-lookup.js';

/** A start, stop or restart command, with its implementation for a machine and for an app. */
interface LifecycleAction<Name> {
  name: Name;
  summary: string;
  details?: string[];
  machine(id: string, context: CommandContext): Promise<unknown>;
  app(app: App, context: CommandContext): Promise<unknown>;
}

/** Returns the commands that start, stop, list and connect to the processes of a machine or an app. */
export function processCommands(options: {
  targetLookup: TargetLookup;
  apps: Apps;
  machines: UserMachines;
  fleet: Fleet;
  appControls: AppControls;
  runner: Runner;
}) {
  const { targetLookup, apps, machines, fleet, appControls, runner } = options;

  function lifecycleCommand<Name extends string>({ machine: forMachine, app: forApp, ...help }: LifecycleAction<Name>) {
    return defineCommand({
      ...help,
      topic: 'apps',
      role: 'user',
      scope: 'of the name',
      needs: 'deploy',
      args: z.object({ name: nameArg }),
      positional: ['name'],
      audit: ({ name }) => name,
      async run({ name }, context) {
        const { app, machine } = await targetLookup.get(context.caller, name);
        await (machine ? forMachine(machine.id, context) : forApp(app, context));
        return targetLookup.describe(context.caller, name);
      },
      render: ({ name, state }) => [`${name} is ${state}.`],
    });
  }

  const ssh = defineCommand({
    name: 'ssh',
    topic: 'machines',
    featured: true,
    summary: 'Open a shell or run a command in a machine or app',
    details: [
      "A stopped machine is started first, and a sleeping app is woken. From your own shell, 'ssh vm+NAME@HOST' connects directly, and also supports scp, sftp, rsync and port forwarding with -L.",
      'In an app, changes outside /data are lost at the next deploy or restart.',
    ],
    examples: ['ssh dev uname -a'],
    role: 'user',
    scope: 'of the name',
    needs: 'deploy',
    args: z.object({
      name: nameArg,
      command: shellCommandArg.optional(),
      session: flag('Start or rejoin a tmux session that keeps running after you disconnect'),
    }),
    positional: ['name', 'command'],
    verbatim: 'command',
    longRunning: true,
    audit: ({ name }) => name,
    async run({ name, command: text, session }, context) {
      if (session && (text !== undefined || !context.streams?.request.pty))
        throw new UsageError({
          message: '--session needs a terminal, and takes no command.',
          fix: 'Run ssh with the flag -t.',
        });
      return runProcessIn(
        await targetLookup.getExecTarget(context.caller, name),
        session ? TMUX_ATTACH_COMMAND : text,
        context,
      );
    },
    render: () => [],
    exitStatus: ({ status }) => status,
  });

  const ps = defineCommand({
    name: 'ps',
    topic: 'apps',
    summary: "List an app's processes",
    role: 'user',
    scope: 'read',
    needs: 'push',
    args: z.object({ name: nameArg }),
    positional: ['name'],
    async run({ name }, { caller }) {
      const app = await apps.get(caller, name);
      return processSummaries(app, (await appControls.requireRunnable(app)).releaseSpec, runner.appRuntime(app.id));
    },
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'PROCESS', value: (row) => row.name },
          {
            title: 'STATE',
            value: (row) => (row.state === 'restarting' ? `${row.state} (status ${row.status})` : row.state),
          },
          { title: 'RELEASE', value: (row) => row.release },
          { title: 'SINCE', value: (row) => (row.since ? formatTimeAgo(row.since) : ''), optional: true },
          { title: 'RESTARTS', value: (row) => row.restarts },
          { title: 'COMMAND', value: (row) => row.command, optional: true },
        ],
        view,
      ),
  });

  return [
    ps,
    ssh,
    lifecycleCommand({
      name: 'start',
      summary: 'Start a machine or an app',
      machine: (id, { signal }) => fleet.start(id, signal),
      app: (app, context) => appControls.start(app, context),
    }),
    lifecycleCommand({
      name: 'stop',
      summary: 'Stop a machine or an app',
      details: [
        'A stopped machine keeps its disk. Visitors to a stopped app get the HTTP status 503 until it is started, deployed or rolled back.',
      ],
      machine: (id) => machines.lifecycle.stop(id),
      app: (app) => appControls.stop(app),
    }),
    lifecycleCommand({
      name: 'restart',
      summary: 'Restart a machine or an app',
      details: [
        'A machine is shut down and started again. An app is started in a new machine, and traffic moves to it in the same way as in a deploy, so no request is lost.',
      ],
      machine: (id, { signal }) => machines.lifecycle.restart(id, signal),
      app: (app, context) => appControls.restart(app, context),
    }),
  ];
}
