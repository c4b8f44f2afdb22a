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

interface Power {
  name: string;
  summary: string;
  details?: string[];
  machine(id: string, call: Call): Promise<unknown>;
  app(app: App, call: Call): Promise<unknown>;
}

/** The commands for what runs, whether that is a machine or an app. */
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
    summary: 'Open a shell in a machine or a running app, or run a command there',
    details: [
      "A stopped machine is started first, and a sleeping app is woken. From your own shell, 'ssh vm+NAME@HOST' goes straight in, and also carries scp, sftp, rsync and -L.",
      'In an app, what you change outside /data is lost at the next deploy or restart.',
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
          fix: 'Give your own ssh the flag -t.',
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
      summary: "Shut a machine down and keep its disk, or stop an app's processes",
      details: ['A stopped app answers 503 until it is started, deployed or rolled back.'],
      machine: (id) => machines.lifecycle.stop(id),
      app: (app) => controls.stop(app),
    }),
    power({
      name: 'restart',
      summary: 'Shut a machine down and start it again, or move an app to a new machine',
      details: ['An app is switched over as in a deploy, so no request is lost.'],
      machine: (id, { signal }) => machines.lifecycle.restart(id, signal),
      app: (app, call) => controls.restart(app, call),
    }),
  ];
}
