import { basename } from 'node:path';
import { z } from 'zod';
import type { Accounts } from '../accounts/accounts.js';
import { checkName } from '../apps/names.js';
import type { Db } from '../db/schema.js';
import type { Collector } from '../deploy/collector.js';
import { storageOf } from '../deploy/storage.js';
import { formatUsd } from '../lib/money.js';
import { formatBytes, formatMib } from '../lib/units.js';
import type { Machines } from '../machines/machines.js';
import type { Amounts } from '../machines/tiers.js';
import { account, flag, mebibytes, sizeFlags, usd } from './arguments.js';
import { type Command, command, type View } from './command.js';
import { fields, table } from './layout.js';

const ADMIN = { role: 'admin', scope: 'key' } as const;

export interface TierSummary {
  name: string;
  machines: number;
  cpus: number;
  memoryMib: number;
  diskMib: number;
  /** Storage for sites and apps: git history, releases and unfinished uploads. */
  storageMib: number;
  /** The credit, in dollars, that an invited account starts with. */
  credit: string | null;
}

function row(
  name: string,
  { machines, cpus, memory_mib, disk_mib, storage_mib, credit }: Amounts & { storage_mib: number; credit?: string },
): TierSummary {
  return {
    name,
    machines,
    cpus,
    memoryMib: memory_mib,
    diskMib: disk_mib,
    storageMib: storage_mib,
    credit: credit === undefined ? null : formatUsd(BigInt(credit)),
  };
}

function tierTable(rows: TierSummary[], view: View): string[] {
  return table(
    rows,
    [
      { title: 'TIER', value: (each) => each.name },
      { title: 'MACHINES', value: (each) => each.machines },
      { title: 'CPUS', value: (each) => each.cpus },
      { title: 'MEMORY', value: (each) => formatMib(each.memoryMib) },
      { title: 'DISK', value: (each) => formatMib(each.diskMib) },
      { title: 'STORAGE', value: (each) => formatMib(each.storageMib) },
      { title: 'STARTING CREDIT', value: (each) => (each.credit === null ? '' : `$${each.credit}`), optional: true },
    ],
    view,
  );
}

/** Returns the admin commands that manage quota tiers and the host's disk space. */
export function capacityCommands({
  db,
  machines,
  accounts,
  collector,
}: {
  db: Db;
  machines: Machines;
  accounts: Accounts;
  collector: Collector;
}): Command[] {
  const tierName = z.string().meta({ label: 'TIER', description: "A tier's name" });
  const cap = (description: string) =>
    z.coerce.number({ error: 'must be a number' }).int().min(0).max(1e6).optional().meta({ label: 'N', description });

  const assign = command({
    ...ADMIN,
    name: 'admin tier',
    summary: "Show an account's tier and usage, or change its tier",
    args: z.object({ account, tier: tierName.optional() }),
    positional: ['account', 'tier'],
    audit: (args) => `${args.account} ${args.tier ?? ''}`.trim(),
    async run(args) {
      const { id, handle } = await accounts.get(args.account);
      if (args.tier) await machines.tiers.assign(id, args.tier);
      const { tier, used } = await machines.tiers.standing(id);
      return {
        handle,
        tier: row(tier.name, tier),
        used: row('(in use)', { ...used, storage_mib: Math.ceil((await storageOf(db, id)).usedBytes / 2 ** 20) }),
      };
    },
    render: ({ tier, used }, view) => tierTable([tier, used], view),
  });

  const ls = command({
    ...ADMIN,
    name: 'admin tier ls',
    summary: 'List the tiers',
    args: z.object({}),
    run: async () => (await machines.tiers.list()).map((tier) => row(tier.name, tier)),
    render: tierTable,
  });

  const define = command({
    ...ADMIN,
    name: 'admin tier set',
    summary: 'Create a tier, or change its caps',
    details: [
      "The caps apply to the total of an account's machines, running or not. Snapshots and images count as disk. New accounts get the tier 'default', and a new tier starts as a copy of it. Lowering a cap removes nothing.",
    ],
    examples: ['admin tier set large --machines 50 --memory 64G'],
    args: z.object({
      tier: tierName,
      machines: cap('Maximum number of machines'),
      ...sizeFlags,
      cpus: cap('Maximum number of CPUs'),
      storage: mebibytes('G', 'Storage for git history and releases, such as 50G'),
      credit: usd.optional().meta({
        label: 'USD',
        description:
          "Starting LLM credit for invited accounts; applies only to the 'default' tier, when sign-up is not open",
      }),
    }),
    positional: ['tier'],
    audit: ({ tier }) => tier,
    async run({ tier, machines: most, cpus, memory, disk, storage, credit }) {
      checkName(tier);
      return row(
        tier,
        await machines.tiers.define(tier, {
          machines: most,
          cpus,
          memory_mib: memory,
          disk_mib: disk,
          storage_mib: storage,
          credit: credit?.toString(),
        }),
      );
    },
    render: (tier, view) => tierTable([tier], view),
  });

  const df = command({
    ...ADMIN,
    name: 'admin df',
    onMain: true,
    summary: "Show the host's disk usage",
    args: z.object({}),
    run: () => machines.housekeeping.report(),
    render: ({ parts, freeBytes, accounts: users }, view) => [
      ...fields([...parts, { name: 'free', bytes: freeBytes }].map(({ name, bytes }) => [name, formatBytes(bytes)])),
      '',
      ...table(
        users,
        [
          { title: 'HANDLE', value: (each) => each.handle },
          { title: 'MACHINES', value: (each) => each.machines },
          { title: 'ON DISK', value: (each) => formatBytes(each.bytes) },
        ],
        view,
      ),
    ],
  });

  const prune = command({
    ...ADMIN,
    name: 'admin prune',
    onMain: true,
    summary: 'List unused images and file contents; --yes removes them',
    args: z.object({ yes: flag('Remove them; without this flag, nothing changes', 'y') }),
    audit: ({ yes }) => (yes ? 'remove' : 'dry run'),
    async run({ yes }) {
      const garbage = await machines.housekeeping.garbage();
      if (yes) await machines.housekeeping.remove(garbage);
      const items = garbage.map(({ path, bytes }) => ({ name: basename(path).replace(/(?<=^\w{12})\w+/, ''), bytes }));
      const contents = await collector.collect(!yes);
      if (contents > 0) items.push({ name: 'file contents', bytes: contents });
      return { dryRun: !yes, bytes: items.reduce((sum, { bytes }) => sum + bytes, 0), items };
    },
    render({ dryRun, bytes, items }, { prefix }) {
      if (items.length === 0) return ['There is nothing to remove.'];
      const verdict = dryRun
        ? `That would free ${formatBytes(bytes)}. To go ahead: ${prefix}admin prune --yes`
        : `Freed ${formatBytes(bytes)}.`;
      return [...fields(items.map((item) => [item.name, formatBytes(item.bytes)])), verdict];
    },
  });

  return [assign, ls, define, df, prune];
}
