import { basename } from 'node:path';
import { z } from 'zod';
import type { Accounts } from '../../core/accounts/accounts.js';
import { checkName } from '../../core/apps/names.js';
import { getStorageUsage } from '../../core/quotas/storage-quota.js';
import type { TierResources, Tiers } from '../../core/quotas/tiers.js';
import type { GarbageCollector } from '../../deploy/pipeline/garbage-collector.js';
import { formatUsd } from '../../lib/text/money.js';
import { formatBytes, formatMib } from '../../lib/text/units.js';
import type { MachineHost } from '../../machines/index.js';
import type { Db } from '../../storage/db/schema.js';
import { accountArg, flag, mebibytesArg, sizeFlags, usdArg } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand, type RenderContext } from '../framework/command.js';
import { formatFields, formatTable } from '../framework/text-layout.js';

interface TierSummary {
  name: string;
  machines: number;
  cpus: number;
  memoryMib: number;
  diskMib: number;
  /** Storage for sites and apps: git history, releases and unfinished uploads. */
  storageMib: number;
  /** The LLM credit, in dollars, that an invited account starts with. Null in the row that shows an account's usage. */
  credit: string | null;
}

function summariseTier(
  name: string,
  {
    machines,
    cpus,
    memory_mib,
    disk_mib,
    storage_mib,
    credit,
  }: TierResources & { storage_mib: number; credit?: string },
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

function renderTiers(rows: TierSummary[], view: RenderContext): string[] {
  return formatTable(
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
  machineHost,
  tiers,
  accounts,
  garbageCollector,
}: {
  db: Db;
  machineHost: MachineHost;
  tiers: Tiers;
  accounts: Accounts;
  garbageCollector: GarbageCollector;
}) {
  const tierName = z
    .string()
    .meta({ label: 'TIER', description: 'The name of a tier, which is a set of quotas for accounts' });
  const quotaArg = (description: string) =>
    z.coerce.number({ error: 'must be a number' }).int().min(0).max(1e6).optional().meta({ label: 'N', description });

  const assign = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin tier',
    summary: "Show an account's tier and usage, or change its tier",
    args: z.object({ account: accountArg, tier: tierName.optional() }),
    positional: ['account', 'tier'],
    audit: (args) => `${args.account} ${args.tier ?? ''}`.trim(),
    async run(args) {
      const { id, handle } = await accounts.get(args.account);
      if (args.tier) await tiers.assign(id, args.tier);
      const { tier, used } = await tiers.usage(id);
      return {
        handle,
        tier: summariseTier(tier.name, tier),
        used: summariseTier('(in use)', {
          ...used,
          storage_mib: Math.ceil((await getStorageUsage(db, id)).usedBytes / 2 ** 20),
        }),
      };
    },
    render: ({ tier, used }, view) => renderTiers([tier, used], view),
  });

  const ls = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin tier ls',
    summary: 'List the tiers (sets of quotas) that accounts can be given',
    args: z.object({}),
    run: async () => (await tiers.list()).map((tier) => summariseTier(tier.name, tier)),
    render: renderTiers,
  });

  const define = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin tier set',
    summary: 'Create a tier, or change its quotas',
    details: [
      "Each quota limits the total across all of an account's machines, running or not. Snapshots and images count towards the disk quota. New accounts get the tier 'default', and a new tier starts as a copy of it. Lowering a quota removes nothing.",
    ],
    examples: ['admin tier set large --machines 50 --memory 64G'],
    args: z.object({
      tier: tierName,
      machines: quotaArg('Maximum number of machines'),
      ...sizeFlags,
      cpus: quotaArg('Maximum number of CPUs'),
      storage: mebibytesArg('G', 'Storage for git history and releases, such as 50G'),
      credit: usdArg.optional().meta({
        label: 'USD',
        description:
          "Starting LLM credit for invited accounts; has an effect only on the 'default' tier, and only if sign-up is by invitation",
      }),
    }),
    positional: ['tier'],
    audit: ({ tier }) => tier,
    async run({ tier, machines: maxMachines, cpus, memory, disk, storage, credit }) {
      checkName(tier);
      return summariseTier(
        tier,
        await tiers.define(tier, {
          machines: maxMachines,
          cpus,
          memory_mib: memory,
          disk_mib: disk,
          storage_mib: storage,
          credit: credit?.toString(),
        }),
      );
    },
    render: (tier, view) => renderTiers([tier], view),
  });

  const df = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin df',
    mainServerOnly: true,
    summary: "Show the host's disk usage",
    args: z.object({}),
    run: () => machineHost.maintenance.report(),
    render: ({ parts, freeBytes, accounts: users }, view) => [
      ...formatFields(
        [...parts, { name: 'free', bytes: freeBytes }].map(({ name, bytes }) => [name, formatBytes(bytes)]),
      ),
      '',
      ...formatTable(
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

  const prune = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin prune',
    mainServerOnly: true,
    summary: 'List unused images and file contents; --yes removes them',
    args: z.object({ yes: flag('Remove them; without this flag, nothing changes', 'y') }),
    audit: ({ yes }) => (yes ? 'remove' : 'dry run'),
    async run({ yes }) {
      const garbage = await machineHost.maintenance.findGarbage();
      if (yes) await machineHost.maintenance.remove(garbage);
      // Shorten the hash at the start of each file name to 12 characters.
      const items = garbage.map(({ path, bytes }) => ({ name: basename(path).replace(/(?<=^\w{12})\w+/, ''), bytes }));
      const contentBytes = await garbageCollector.collect(!yes);
      if (contentBytes > 0) items.push({ name: 'file contents', bytes: contentBytes });
      return { dryRun: !yes, bytes: items.reduce((sum, { bytes }) => sum + bytes, 0), items };
    },
    render({ dryRun, bytes, items }, { prefix }) {
      if (items.length === 0) return ['There is nothing to remove.'];
      const conclusion = dryRun
        ? `That would free ${formatBytes(bytes)}. To go ahead: ${prefix}admin prune --yes`
        : `Freed ${formatBytes(bytes)}.`;
      return [...formatFields(items.map((item) => [item.name, formatBytes(item.bytes)])), conclusion];
    },
  });

  return [assign, ls, define, df, prune];
}
