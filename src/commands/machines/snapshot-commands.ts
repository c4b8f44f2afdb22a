import { z } from 'zod';
import { formatMib, formatTimeAgo } from '../../lib/text/units.js';
import type { Snapshot, UserMachines } from '../../machines/index.js';
import { machineNameArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

interface SnapshotSummary {
  name: string;
  machine: string;
  runtime: string;
  image: string;
  usedMib: number;
  createdAt: string;
}

function summarise({ name, machine_name, runtime, image_name, used_mib, created_at }: Snapshot): SnapshotSummary {
  return {
    name,
    machine: machine_name,
    runtime,
    image: image_name,
    usedMib: used_mib,
    createdAt: created_at.toISOString(),
  };
}

/** Returns the commands that create, list and remove disk snapshots. */
export function snapshotCommands({ machines }: { machines: UserMachines }) {
  const snapshotName = z.string().meta({ label: 'SNAPSHOT', description: "The snapshot's name" });

  const create = defineCommand({
    name: 'snapshot create',
    topic: 'machines',
    summary: "Save a snapshot of a machine's disk",
    details: [
      "A snapshot contains the disk but not the memory, and is kept when the machine is removed. To create a machine from it, use 'new --snapshot'.",
    ],
    role: 'user',
    scope: 'machines',
    needs: 'owner',
    args: z.object({
      name: machineNameArg,
      snapshot: snapshotName
        .optional()
        .meta({ label: 'SNAPSHOT', description: "A name for the snapshot (default: the machine's name and the time)" }),
    }),
    positional: ['name', 'snapshot'],
    audit: ({ name }: { name: string }, created?: SnapshotSummary) => `${name} ${created?.name ?? ''}`.trim(),
    async run({ name, snapshot }, { caller, signal }): Promise<SnapshotSummary> {
      const time = new Date().toISOString().slice(0, 19).replace(/[-:]/g, '').replace('T', '-');
      // Keep 47 characters of the machine's name, so that with the time added, the result fits the 63-character limit.
      const chosen = snapshot ?? `${name.slice(0, 47).replace(/-$/, '')}-${time}`;
      return summarise(
        await machines.snapshots.create(caller, await machines.records.get(caller, name), chosen, signal),
      );
    },
    render: ({ name }, { prefix }) => [`Saved ${name}. To create a machine from it: ${prefix}new --snapshot ${name}`],
  });

  const ls = defineCommand({
    name: 'snapshot ls',
    topic: 'machines',
    summary: 'List your snapshots, newest first',
    role: 'user',
    scope: 'read',
    args: z.object({
      machine: machineNameArg
        .optional()
        .meta({ ...machineNameArg.meta(), description: 'Show only snapshots of the machine with this name' }),
    }),
    positional: ['machine'],
    run: async ({ machine }, { caller }) =>
      (await machines.snapshots.list(caller))
        .map(summarise)
        .filter((each) => (machine ?? each.machine) === each.machine),
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'SNAPSHOT', value: (row) => row.name },
          { title: 'SIZE', value: (row) => formatMib(row.usedMib) },
          { title: 'WHEN', value: (row) => formatTimeAgo(row.createdAt), optional: true },
          { title: 'OF', value: (row) => row.machine, optional: true },
        ],
        view,
      ),
  });

  const rm = defineCommand({
    name: 'snapshot rm',
    topic: 'machines',
    summary: 'Remove a snapshot',
    role: 'user',
    scope: 'machines',
    args: z.object({ snapshot: snapshotName }),
    positional: ['snapshot'],
    confirm: async ({ snapshot }, caller) =>
      `This removes the snapshot ${(await machines.snapshots.get(caller, snapshot)).name}.`,
    audit: ({ snapshot }) => snapshot,
    async run({ snapshot }, { caller }) {
      await machines.snapshots.remove((await machines.snapshots.get(caller, snapshot)).id);
      return { name: snapshot };
    },
    render: ({ name }) => [`Removed ${name}.`],
  });

  return [create, ls, rm];
}
