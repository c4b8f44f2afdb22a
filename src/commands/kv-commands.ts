import { z } from 'zod';
import type { Apps } from '../apps/apps.js';
import { ago, count, formatBytes } from '../lib/units.js';
import type { KvEntry } from '../site-services/kv.js';
import type { Services } from '../site-services/services.js';
import { howMany, yourName } from './arguments.js';
import { type Call, type Command, command } from './command.js';
import { readText } from './input.js';
import { table } from './layout.js';

const key = z.string().meta({ label: 'KEY', description: 'The key, up to 256 bytes' });
const prefix = z.string().default('').meta({ label: 'PREFIX', description: 'Only keys that start with this' });

export interface KvListing {
  /** The number of keys in the whole store. `bytes` also covers the whole store. */
  keys: number;
  bytes: number;
  /** `value` is the result of parsing `json`, so very large numbers in it are rounded. */
  items: (KvEntry & { value: unknown })[];
  more: boolean;
}

const parsed = (entry: KvEntry): KvListing['items'][number] => ({ ...entry, value: JSON.parse(entry.json) });

/**
 * Returns the commands for a site's key-value store. They work whether or not the store is open to the site's visitors.
 */
export function kvCommands({ apps, services }: { apps: Apps; services: Services }): Command[] {
  const reading = { role: 'user', scope: 'read', needs: 'deploy' } as const;
  const writing = { ...reading, scope: 'deploy', audit: ({ name }: { name: string }) => name } as const;
  const idOf = async (name: string, { caller }: Pick<Call, 'caller'>): Promise<string> =>
    (await apps.get(caller, name)).id;

  const ls = command({
    ...reading,
    name: 'kv ls',
    summary: "List the entries in a site's key-value store",
    args: z.object({
      name: yourName,
      prefix,
      after: z.string().optional().meta({ label: 'KEY', description: 'Start after this key' }),
      limit: howMany('keys', 100, 10_000),
    }),
    positional: ['name', 'prefix'],
    async run({ name, after, ...query }, call): Promise<KvListing> {
      const id = await idOf(name, call);
      const { entries, more } = await services.kv.list(id, { ...query, after, reverse: false });
      return { ...(await services.kv.totals(id)), items: entries.map(parsed), more };
    },
    render: ({ items, more, keys, bytes }, view) => [
      ...(items.length === 0
        ? []
        : table(
            items,
            [
              { title: 'KEY', value: (row) => row.key },
              { title: 'CHANGED', value: (row) => ago(row.updatedAt) },
              { title: 'VALUE', value: (row) => row.json.slice(0, 200).replace(/\s+/g, ' '), optional: true },
            ],
            view,
          )),
      `The store has ${count(keys, 'key')}, of ${formatBytes(bytes)}.${more ? ' To see more, pass the last key to --after.' : ''}`,
    ],
  });

  const get = command({
    ...reading,
    name: 'kv get',
    summary: "Print a value from a site's key-value store",
    args: z.object({ name: yourName, key }),
    positional: ['name', 'key'],
    run: async (args, call) => parsed(await services.kv.get(await idOf(args.name, call), args.key)),
    render: ({ json }) => json.replaceAll('\t', ' ').split(/\r?\n|\r/),
  });

  const set = command({
    ...writing,
    name: 'kv set',
    summary: "Store a JSON value in a site's key-value store",
    examples: ['kv set blog visitors 0', 'kv set blog banner < banner.json'],
    args: z.object({
      name: yourName,
      key,
      value: z
        .string()
        .optional()
        .meta({ label: 'JSON', description: 'The value (default: read from standard input)' }),
    }),
    positional: ['name', 'key', 'value'],
    async run({ name, key, value }, call) {
      const id = await idOf(name, call);
      const json = value ?? (await readText(call, 'The value', `kv set ${name} KEY`));
      const { json: _, ...stored } = await services.kv.put(id, key, json.trim());
      return stored;
    },
    render: (stored) => [`Stored ${stored.key}.`],
  });

  const rm = command({
    ...writing,
    name: 'kv rm',
    summary: "Remove a key from a site's key-value store",
    args: z.object({ name: yourName, key }),
    positional: ['name', 'key'],
    async run(args, call) {
      await services.kv.remove(await idOf(args.name, call), args.key);
      return { key: args.key };
    },
    render: (gone) => [`Removed ${gone.key}.`],
  });

  const clear = command({
    ...writing,
    name: 'kv clear',
    summary: 'Clear a key-value store, or only the keys with a prefix',
    args: z.object({ name: yourName, prefix }),
    positional: ['name', 'prefix'],
    async confirm(args, caller) {
      await idOf(args.name, { caller });
      return `This removes every key of ${args.name}${args.prefix && ` that starts with ${args.prefix}`}.`;
    },
    run: async (args, call) => ({ removed: await services.kv.clear(await idOf(args.name, call), args.prefix) }),
    render: ({ removed }) => [`Removed ${count(removed, 'key')}.`],
  });

  return [ls, get, set, rm, clear];
}
