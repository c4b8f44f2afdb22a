import { z } from 'zod';
import type { Permissions } from '../../core/access/permissions.js';
import { hasLevel } from '../../core/accounts/roles.js';
import { UsageError } from '../../lib/errors.js';
import type { UserMachines } from '../../machines/index.js';
import { MAX_TAGS, machineNameArg, sizeFlags, sizeFromFlags, tagsArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import {
  formatMachineSize,
  type MachineSummary,
  type MachineSummaryOptions,
  summariseMachine,
} from '../resources/machine-summary.js';

const MACHINE_DEFAULTS = { role: 'user', scope: 'machines' } as const;

/** Returns the commands that resize and tag machines, and print their SSH configuration. */
export function machineCommands(options: MachineSummaryOptions & { machines: UserMachines; permissions: Permissions }) {
  const { machines, fleet, permissions, addresses } = options;

  /** Runs `work` on the named machine, and returns the machine's summary afterwards. */
  async function updateMachine(
    name: string,
    { caller }: CommandContext,
    work: (id: string) => Promise<unknown>,
  ): Promise<MachineSummary> {
    const { id } = await machines.records.get(caller, name);
    await work(id);
    return summariseMachine(await machines.records.reload(id), options);
  }

  const resize = defineCommand({
    ...MACHINE_DEFAULTS,
    name: 'resize',
    topic: 'machines',
    summary: "Change a machine's CPUs, memory or disk",
    details: ['A running machine is restarted. A disk can only grow.'],
    needs: 'admin',
    args: z.object({ name: machineNameArg, ...sizeFlags }),
    positional: ['name'],
    audit: ({ name }) => name,
    async run({ name, ...args }, context) {
      const size = sizeFromFlags(args);
      if (Object.values(size).every((value) => value === undefined)) {
        throw new UsageError({ message: "'resize' needs a new size.", fix: 'Add --cpus, --memory or --disk.' });
      }
      return updateMachine(name, context, (id) => machines.lifecycle.resize(id, size, context.signal));
    },
    render: (machine) => [`${machine.name} has ${formatMachineSize(machine)}.`],
  });

  const tag = defineCommand({
    ...MACHINE_DEFAULTS,
    name: 'tag',
    topic: 'machines',
    summary: "Add or remove a machine's tags",
    needs: 'admin',
    args: z.object({
      name: machineNameArg,
      add: tagsArg('Tags to add'),
      remove: tagsArg('A tag to remove; can be repeated'),
    }),
    positional: ['name', 'add'],
    audit: ({ name }) => name,
    run: ({ name, add, remove }, context) =>
      updateMachine(name, context, (id) =>
        fleet.withLock(id, async ({ machine }) => {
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

  const sshConfig = defineCommand({
    name: 'ssh-config',
    topic: 'machines',
    summary: 'Print ~/.ssh/config entries for the machines you can access',
    details: [
      "With these entries, 'ssh NAME.DOMAIN' connects directly to a machine. Editors that work over SSH can use the same host name.",
    ],
    examples: ['ssh-config >> ~/.ssh/config'],
    role: 'user',
    scope: 'read',
    args: z.object({}),
    async run(_, { caller }) {
      const { domain, ports } = addresses;
      const shared = [...(await permissions.sharedWith(caller.accountId))];
      const accessibleIds = shared.flatMap(([id, { role }]) => (hasLevel(role, 'deploy') ? id : []));
      return (await machines.records.list(caller, accessibleIds)).map(({ name }) => ({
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
