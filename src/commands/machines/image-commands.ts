import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import { UsageError } from '../../lib/errors.js';
import { formatMib, formatTimeAgo } from '../../lib/text/units.js';
import type { UserMachines } from '../../machines/index.js';
import { BASE_IMAGE_NAME, type ImportedImage } from '../../machines/index.js';
import { newNameArg, stdinArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

interface ImageSummary {
  name: string;
  /** The disk space that the image uses. This and `createdAt` are null for the built-in base image. */
  usedMib: number | null;
  createdAt: string | null;
}

function summarise({ name, used_mib, created_at }: ImportedImage): ImageSummary {
  return { name, usedMib: used_mib, createdAt: created_at.toISOString() };
}

/** Returns the commands that list, import and remove machine images. */
export function imageCommands({ machines, addresses }: { machines: UserMachines; addresses: Addresses }) {
  const ls = defineCommand({
    name: 'image ls',
    topic: 'machines',
    summary: 'List the images that you can create machines from',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: async (_, { caller }): Promise<ImageSummary[]> => [
      { name: BASE_IMAGE_NAME, usedMib: null, createdAt: null },
      ...(await machines.importedImages.list(caller)).map(summarise),
    ],
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'IMAGE', value: (row) => row.name },
          { title: 'SIZE', value: (row) => (row.usedMib === null ? '' : formatMib(row.usedMib)) },
          {
            title: 'IMPORTED',
            value: (row) => (row.createdAt ? formatTimeAgo(row.createdAt) : 'built in'),
            optional: true,
          },
        ],
        view,
      ),
  });

  const add = defineCommand({
    name: 'image import',
    topic: 'machines',
    summary: 'Import an OCI archive or rootfs tarball from standard input',
    details: [
      "The input is a container image in OCI format, or a tar of a root file system. Berth uses the image's files and environment variables, but does not run its entry point. The image needs no sshd, because Berth provides one.",
    ],
    examples: ['image import alpine < alpine.tar'],
    role: 'user',
    scope: 'machines',
    args: z.object({ name: newNameArg.meta({ ...newNameArg.meta(), label: 'IMAGE' }), from: stdinArg }),
    positional: ['name', 'from'],
    audit: ({ name }) => name,
    async run({ name }, { caller, stdin, progress, signal }) {
      if (stdin)
        return summarise(await machines.importedImages.import({ caller, name, archive: stdin, progress, signal }));
      throw new UsageError({
        message: 'An image cannot be sent from here.',
        fix: `From your own shell: ${addresses.ssh()}image import ${name} < FILE`,
      });
    },
    render: ({ name }, { prefix }) => [`Imported ${name}. To create a machine from it: ${prefix}new --image ${name}`],
  });

  const rm = defineCommand({
    name: 'image rm',
    topic: 'machines',
    summary: 'Remove an image that you imported',
    details: ['Machines and snapshots created from the image keep working.'],
    role: 'user',
    scope: 'machines',
    args: z.object({ name: z.string().meta({ label: 'IMAGE', description: "The image's name" }) }),
    positional: ['name'],
    confirm: async ({ name }, caller) =>
      `This removes the image ${(await machines.importedImages.get(caller, name)).name}.`,
    audit: ({ name }) => name,
    async run({ name }, { caller }) {
      await machines.importedImages.remove(caller, (await machines.importedImages.get(caller, name)).name);
      return { name };
    },
    render: ({ name }) => [`Removed ${name}.`],
  });

  return [ls, add, rm];
}
