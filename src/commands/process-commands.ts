import { z } from 'zod';
import type { App } from '../apps/apps.js';
import { UsageError } from '../lib/errors.js';
import { ago } from '../lib/units.js';
import { processSummaries } from '../runner/standing.js';
import { flag, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { table } from './layout.js';
import { describe, lookUp, type NamedOptions, placeNamed } from './named.js';
import { commandText, runIn, TMUX_SESSION } from './run-in.js';

/** A start, stop or restart command, with its implementation for a machine and for an app. */
interface Power {
  name: string;
  summary: string;
  details?: string[];
  machine(id: string, call: Call): Promise<unknown>;
  app(app: App, call: Call): Promise<unknown>;
}

/** Returns the commands that start, stop, list and connect to the processes of a machine or an app. */
export function processCommands(options: NamedOptions): Command[] {
  const { apps, machines, controls, runner } = options;

  function power({ machine: forMachine, app: forApp, ...about }: Power): Command {
    return command({
      ...about,
      role: 'user',
      scope: 'of the name',
      needs: 'deploy',
      args: z.object({ name: yourName }),
      positional: ['name'],
      audit: ({ name }) => name,
      async run({ name }, call) {
        const { app, machine } = await lookUp(options, call.caller, name);
        await (machine ? forMachine(machine.id, call) : forApp(app, call));
        return describe(options, call.caller, name);
      },
      render: ({ name, state }) => [`${name} is ${state}.`],
    });
  }

  const ssh = command({
    name: 'ssh',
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
      name: yourName,
      command: commandText.optional(),
      session: flag('Join a tmux session that outlives the connection'),
    }),
    positional: ['name', 'command'],
    verbatim: 'command',
    endless: true,
    audit: ({ name }) => name,
    async run({ name, command: text, session }, call) {
      if (session && (text !== undefined || !call.streams?.request.pty))
        throw new UsageError({
          message: '--session needs a terminal, and takes no command.',
          fix: 'Run ssh with the flag -t.',
        });
      return runIn(await placeNamed(options, call.caller, name), session ? TMUX_SESSION : text, call);
    },
    render: () => [],
    exitStatus: ({ status }) => status,
  });

  const ps = command({
    name: 'ps',
    summary: "List an app's processes",
    role: 'user',
    scope: 'read',
    needs: 'push',
    args: z.object({ name: yourName }),
    positional: ['name'],
    async run({ name }, { caller }) {
      const app = await apps.get(caller, name);
      return processSummaries(app, (await controls.runnable(app)).launch, runner.slot(app.id));
    },
    render: (rows, view) =>
      table(
        rows,
        [
          { title: 'PROCESS', value: (row) => row.name },
          {
            title: 'STATE',
            value: (row) => (row.state === 'restarting' ? `${row.state} (status ${row.status})` : row.state),
          },
          { title: 'RELEASE', value: (row) => row.release },
          { title: 'SINCE', value: (row) => (row.since ? ago(row.since) : ''), optional: true },
          { title: 'RESTARTS', value: (row) => row.restarts },
          { title: 'COMMAND', value: (row) => row.command, optional: true },
        ],
        view,
      ),
  });

  return [
    ps,
    ssh,
    power({
      name: 'start',
      summary: 'Start a machine or an app',
      machine: (id, { signal }) => machines.fleet.start(id, signal),
      app: (app, call) => controls.start(app, call),
    }),
    power({
      name: 'stop',
      summary: 'Stop a machine or an app',
      details: [
        'A stopped machine keeps its disk. A stopped app answers 503 until it is started, deployed or rolled back.',
      ],
      machine: (id) => machines.lifecycle.stop(id),
      app: (app) => controls.stop(app),
    }),
    power({
      name: 'restart',
      summary: 'Restart a machine or an app',
      details: [
        'A machine is shut down and started again. An app is moved to a new machine and switched over as in a deploy, so no request is lost.',
      ],
      machine: (id, { signal }) => machines.lifecycle.restart(id, signal),
      app: (app, call) => controls.restart(app, call),
    }),
  ];
}
