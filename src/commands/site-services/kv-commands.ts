import { z } from 'zod';
import type { Apps } from '../../core/apps/apps.js';
import { formatBytes, formatCount, formatTimeAgo } from '../../lib/text/units.js';
import type { KvEntry } from '../../services/site-services/kv-store.js';
import type { SiteServices } from '../../services/site-services/services.js';
import { appNameArg, limitArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';
import { readStdinText } from '../framework/stdin.js';
import { formatTable } from '../framework/text-layout.js';

const keyArg = z.string().meta({ label: 'KEY', description: 'The key, up to 256 bytes' });
const prefixArg = z.string().default('').meta({ label: 'PREFIX', description: 'Only keys that start with this' });

interface KvListing {
  /** The number of keys in the whole store, not only in `items`. Likewise, `bytes` is the size of the whole store. */
  keys: number;
  bytes: number;
  /**
   * In each item, `json` is the stored text and `value` is that text parsed. Parsing rounds very large numbers, so only
   * `json` is exact.
   */
  items: (KvEntry & { value: unknown })[];
  /** True if more keys match than `items` holds. */
  more: boolean;
}

const withParsedValue = (entry: KvEntry): KvListing['items'][number] => ({ ...entry, value: JSON.parse(entry.json) });

/**
 * Returns the commands for a site's key-value store. They work whether or not the store is open to the site's visitors.
 */
export function kvCommands({ apps, siteServices }: { apps: Apps; siteServices: SiteServices }) {
  const readDefaults = { role: 'user', scope: 'read', needs: 'deploy' } as const;
  const writeDefaults = { ...readDefaults, scope: 'deploy', audit: ({ name }: { name: string }) => name } as const;
  const findAppId = async (name: string, { caller }: Pick<CommandContext, 'caller'>): Promise<string> =>
    (await apps.get(caller, name)).id;

  const ls = defineCommand({
    ...readDefaults,
    name: 'kv ls',
    topic: 'apps',
    summary: "List the entries in a site's key-value store",
    args: z.object({
      name: appNameArg,
      prefix: prefixArg,
      after: z.string().optional().meta({ label: 'KEY', description: 'Start after this key' }),
      limit: limitArg('keys', 100, 10_000),
    }),
    positional: ['name', 'prefix'],
    async run({ name, after, ...query }, context): Promise<KvListing> {
      const id = await findAppId(name, context);
      const { entries, more } = await siteServices.kv.list(id, { ...query, after, reverse: false });
      return { ...(await siteServices.kv.totals(id)), items: entries.map(withParsedValue), more };
    },
    render: ({ items, more, keys, bytes }, view) => [
      ...(items.length === 0
        ? []
        : formatTable(
            items,
            [
              { title: 'KEY', value: (row) => row.key },
              { title: 'CHANGED', value: (row) => formatTimeAgo(row.updatedAt) },
              { title: 'VALUE', value: (row) => row.json.slice(0, 200).replace(/\s+/g, ' '), optional: true },
            ],
            view,
          )),
      `The store has ${formatCount(keys, 'key')}, of ${formatBytes(bytes)}.${more ? ' To see more, pass the last key to --after.' : ''}`,
    ],
  });

  const get = defineCommand({
    ...readDefaults,
    name: 'kv get',
    topic: 'apps',
    summary: "Print a value from a site's key-value store",
    args: z.object({ name: appNameArg, key: keyArg }),
    positional: ['name', 'key'],
    run: async (args, context) =>
      withParsedValue(await siteServices.kv.get(await findAppId(args.name, context), args.key)),
    render: ({ json }) => json.replaceAll('\t', ' ').split(/\r?\n|\r/),
  });

  const set = defineCommand({
    ...writeDefaults,
    name: 'kv set',
    topic: 'apps',
    summary: "Store a JSON value in a site's key-value store",
    examples: ['kv set blog visitors 0', 'kv set blog banner < banner.json'],
    args: z.object({
      name: appNameArg,
      key: keyArg,
      value: z
        .string()
        .optional()
        .meta({ label: 'JSON', description: 'The value (default: read from standard input)' }),
    }),
    positional: ['name', 'key', 'value'],
    async run({ name, key, value }, context) {
      const id = await findAppId(name, context);
      const json = value ?? (await readStdinText(context, 'The value', `kv set ${name} KEY`));
      const { json: _, ...stored } = await siteServices.kv.put(id, key, json.trim());
      return stored;
    },
    render: (stored) => [`Stored ${stored.key}.`],
  });

  const rm = defineCommand({
    ...writeDefaults,
    name: 'kv rm',
    topic: 'apps',
    summary: "Remove a key from a site's key-value store",
    args: z.object({ name: appNameArg, key: keyArg }),
    positional: ['name', 'key'],
    async run(args, context) {
      await siteServices.kv.remove(await findAppId(args.name, context), args.key);
      return { key: args.key };
    },
    render: (removed) => [`Removed ${removed.key}.`],
  });

  const clear = defineCommand({
    ...writeDefaults,
    name: 'kv clear',
    topic: 'apps',
    summary: 'Clear a key-value store, or only the keys with a prefix',
    args: z.object({ name: appNameArg, prefix: prefixArg }),
    positional: ['name', 'prefix'],
    async confirm(args, caller) {
      await findAppId(args.name, { caller });
      return `This removes every key of ${args.name}${args.prefix && ` that starts with ${args.prefix}`}.`;
    },
    run: async (args, context) => ({
      removed: await siteServices.kv.clear(await findAppId(args.name, context), args.prefix),
    }),
    render: ({ removed }) => [`Removed ${formatCount(removed, 'key')}.`],
  });

  return [ls, get, set, rm, clear];
}
