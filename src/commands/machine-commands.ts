import { z } from 'zod';
import { UsageError } from '../lib/errors.js';
import type { Permissions } from '../sharing/permissions.js';
import { reaches } from '../sharing/roles.js';
import { MAX_TAGS, sizeFlags, sizeFrom, tags, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { type MachineOptions, type MachineSummary, sizeText, summariseMachine } from './machine-summary.js';

const MACHINE = { role: 'user', scope: 'machines' } as const;

/** Returns the commands that resize and tag machines, and print their SSH configuration. */
export function machineCommands(options: MachineOptions & { permissions: Permissions }): Command[] {
  const { machines, permissions, addresses } = options;

  /** Runs `work` on the named machine, and returns the machine's summary afterwards. */
  async function change(
    name: string,
    { caller }: Call,
    work: (id: string) => Promise<unknown>,
  ): Promise<MachineSummary> {
    const { id } = await machines.records.get(caller, name);
    await work(id);
    return summariseMachine(await machines.records.reload(id), options);
  }

  const resize = command({
    ...MACHINE,
    name: 'resize',
    summary: "Change a machine's CPUs, memory or disk",
    details: ['A running machine is restarted. A disk can only grow.'],
    needs: 'admin',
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
    summary: "Add or remove a machine's tags",
    needs: 'admin',
    args: z.object({ name: yourName, add: tags('Tags to add'), remove: tags('A tag to remove; can be repeated') }),
    positional: ['name', 'add'],
    audit: ({ name }) => name,
    run: ({ name, add, remove }, call) =>
      change(name, call, (id) =>
        machines.fleet.withTurn(id, async ({ machine }) => {
          const all = [...new Set([...machine.tags, ...add])].filter((each) => !remove.includes(each));
          if (all.length > MAX_TAGS)
            throw new UsageError({
              message: `A machine can have at most ${MAX_TAGS} tags.`,
              fix: 'Drop some with --remove.',
            });
          await machines.records.update(id, { tags: all });
        }),
      ),
    render: (machine) => [`${machine.name}: ${machine.tags.join(' ') || 'no tags'}`],
  });

  const sshConfig = command({
    name: 'ssh-config',
    summary: 'Print ~/.ssh/config entries for the machines you can access',
    details: [
      "With these entries, 'ssh NAME.DOMAIN' connects directly to the machine, as do editors that work over SSH.",
    ],
    examples: ['ssh-config >> ~/.ssh/config'],
    role: 'user',
    scope: 'read',
    args: z.object({}),
    async run(_, { caller }) {
      const { domain, ports } = addresses;
      const shared = [...(await permissions.sharedWith(caller.accountId))];
      const open = shared.flatMap(([id, { role }]) => (reaches(role, 'deploy') ? id : []));
      return (await machines.records.list(caller, open)).map(({ name }) => ({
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

  return [resize, tag, sshConfig];
}
