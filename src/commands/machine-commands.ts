import { z } from 'zod';
import { UsageError } from '../lib/errors.js';
import { flag, MAX_TAGS, sizeFlags, sizeFrom, tags, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { type MachineOptions, type MachineSummary, sizeText, summariseMachine } from './machine-summary.js';
import { commandText, runIn, TMUX_SESSION } from './processes.js';

const MACHINE = { role: 'user', scope: 'machines' } as const;

/** The commands for a machine that exists. */
export function machineCommands(options: MachineOptions): Command[] {
  const { machines, addresses } = options;

  /** Does `work` to one of the caller's machines, and says how it stands afterwards. */
  async function change(
    name: string,
    { caller }: Call,
    work: (id: string) => Promise<unknown>,
  ): Promise<MachineSummary> {
    const { id } = await machines.records.get(caller, name);
    await work(id);
    return summariseMachine(await machines.records.reload(id), options);
  }

  function power(name: string, summary: string, work: (id: string, signal: AbortSignal) => Promise<unknown>): Command {
    return command({
      ...MACHINE,
      name,
      summary,
      args: z.object({ name: yourName }),
      positional: ['name'],
      audit: (args) => args.name,
      run: (args, call) => change(args.name, call, (id) => work(id, call.signal)),
      render: (machine) => [`${machine.name} is ${machine.state}.`],
    });
  }

  const ssh = command({
    ...MACHINE,
    name: 'ssh',
    summary: 'Open a shell in a machine, or run a command there',
    details: [
      "A stopped machine is started first. From your own shell, 'ssh vm+NAME@HOST' goes straight in, and also carries scp, sftp, rsync and -L.",
    ],
    examples: ['ssh dev uname -a'],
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
      if (session && (text !== undefined || !call.streams?.request.pty)) {
        throw new UsageError({
          message: '--session needs a terminal, and takes no command.',
          fix: 'Give your own ssh the flag -t.',
        });
      }
      return runIn(
        machines.lifecycle,
        await machines.records.get(call.caller, name),
        session ? TMUX_SESSION : text,
        call,
      );
    },
    render: () => [],
    exitStatus: ({ status }) => status,
  });

  const resize = command({
    ...MACHINE,
    name: 'resize',
    summary: "Change a machine's CPUs, memory or disk",
    details: ['A running machine is restarted. A disk can only grow.'],
    args: z.object({ name: yourName, ...sizeFlags }),
    positional: ['name'],
    audit: ({ name }) => name,
    async run({ name, ...args }, call) {
      const size = sizeFrom(args);
      if (Object.values(size).every((value) => value === undefined)) {
        throw new UsageError({ message: "'resize' needs a new size.", fix: 'Add --cpus, --memory or --disk.' });
      }
      return change(name, call, (id) => machines.lifecycle.resize(id, size, call.signal));
    },
    render: (machine) => [`${machine.name} has ${sizeText(machine)}.`],
  });

  const tag = command({
    ...MACHINE,
    name: 'tag',
    summary: "Add to a machine's tags, or remove some",
    args: z.object({ name: yourName, add: tags('Tags to add'), remove: tags('A tag to remove; can be repeated') }),
    positional: ['name', 'add'],
    audit: ({ name }) => name,
    run: ({ name, add, remove }, call) =>
      change(name, call, (id) =>
        machines.fleet.withTurn(id, async ({ machine }) => {
          const all = [...new Set([...machine.tags, ...add])].filter((each) => !remove.includes(each));
          if (all.length > MAX_TAGS)
            throw new UsageError({ message: `A machine can have ${MAX_TAGS} tags.`, fix: 'Drop some with --remove.' });
          await machines.records.update(id, { tags: all });
        }),
      ),
    render: (machine) => [`${machine.name}: ${machine.tags.join(' ') || 'no tags'}`],
  });

  const sshConfig = command({
    name: 'ssh-config',
    summary: 'Print entries for ~/.ssh/config, one for each of your machines',
    details: ["With them, 'ssh NAME.DOMAIN' goes straight in, and so do editors that work over SSH."],
    examples: ['ssh-config >> ~/.ssh/config'],
    role: 'user',
    scope: 'read',
    args: z.object({}),
    async run(_, { caller }) {
      const { domain, ports } = addresses;
      return (await machines.records.list(caller)).map(({ name }) => ({
        host: `${name}.${domain}`,
        hostName: domain,
        port: ports.ssh,
        user: `vm+${name}`,
      }));
    },
    render: (entries) =>
      entries.flatMap((each) => [
        `Host ${each.host}`,
        `  HostName ${each.hostName}`,
        `  Port ${each.port}`,
        `  User ${each.user}`,
      ]),
  });

  return [
    ssh,
    power('start', 'Start a machine', (id, signal) => machines.fleet.start(id, signal)),
    power('stop', 'Shut a machine down, and keep its disk', (id) => machines.lifecycle.stop(id)),
    power('restart', 'Shut a machine down, and start it again', (id, signal) => machines.lifecycle.restart(id, signal)),
    resize,
    tag,
    sshConfig,
  ];
}
