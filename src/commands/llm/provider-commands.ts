import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import { providerUrlSchema } from '../../config/config.js';
import { checkName } from '../../core/apps/names.js';
import type { Llm } from '../../services/llm/llm.js';
import type { Provider } from '../../services/llm/models.js';
import { flag, modelPatternsArg } from '../framework/arguments.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import { providerArg, readApiKey } from './llm-commands.js';

function summarise({ name, protocol, url, key, open, models, catalog }: Provider) {
  return { name, protocol, url, models, open, hasKey: key !== undefined, catalog: catalog ?? null };
}

/** Returns the admin commands that manage upstream LLM providers. */
export function providerCommands({ llm, addresses }: { llm: Llm; addresses: Addresses }) {
  const add = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin provider add',
    summary: 'Add or replace an OpenAI- or Anthropic-compatible provider',
    details: [
      "The API key is read from standard input. Calls go to this provider if their model matches --models, or if 'admin price set' has assigned the model to it.",
    ],
    examples: [
      "admin provider add router --url https://openrouter.ai/api/v1 --models '*/*' < key.txt",
      'admin provider add ollama --url http://127.0.0.1:11434/v1 --no-key',
    ],
    args: z.object({
      name: z.string().meta({ label: 'NAME', description: 'A name for the provider' }),
      url: z
        .string()
        .refine((text) => providerUrlSchema.safeParse(text).success, {
          error: `must be ${providerUrlSchema.description}`,
        })
        .meta({ label: 'URL', description: "The base URL, as you would pass it to the vendor's SDK" }),
      protocol: z.enum(['openai', 'anthropic'], { error: 'must be openai or anthropic' }).default('openai').meta({
        label: 'PROTOCOL',
        description: 'The API format that the provider uses: openai (the default) or anthropic',
      }),
      models: modelPatternsArg
        .optional()
        .meta({ label: 'MODELS', description: 'The models that it serves, separated by commas; * is a wildcard' }),
      noKey: flag('The provider needs no API key'),
    }),
    positional: ['name'],
    audit: ({ name }) => name,
    async run({ name, url, protocol, models = [], noKey }, { stdin }) {
      checkName(name);
      const key = noKey ? undefined : await readApiKey(stdin, `admin provider add ${name} --url URL`, addresses);
      await llm.modelAdmin.addProvider({ name, protocol, models, key, url: providerUrlSchema.parse(url) });
      return summarise(llm.modelAdmin.provider(name));
    },
    render: ({ name, catalog }, { prefix }) => [
      catalog
        ? `Added ${name}. Its prices start from the catalog's for ${catalog}.`
        : `Added ${name}. Price each of its models: ${prefix}admin price set MODEL --provider ${name} --input USD --output USD`,
    ],
  });

  const ls = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin provider ls',
    summary: 'List the LLM providers, in the order they are tried',
    args: z.object({}),
    run: async () => llm.models.providers().map(summarise),
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'NAME', value: (row) => row.name },
          { title: 'PROTOCOL', value: (row) => row.protocol },
          { title: 'KEY', value: (row) => (row.hasKey ? 'set' : 'none') },
          {
            title: 'MODELS',
            // The built-in provider for a protocol has the protocol's name, and serves every model that no other one
            // does.
            value: (row) => (row.name === row.protocol ? '(the rest)' : row.models.join()),
            optional: true,
          },
          { title: 'URL', value: (row) => row.url, optional: true },
        ],
        view,
      ),
  });

  const rm = defineCommand({
    ...ADMIN_ONLY,
    name: 'admin provider rm',
    summary: 'Remove an LLM provider',
    args: z.object({ name: providerArg }),
    positional: ['name'],
    confirm: async ({ name }) =>
      `This removes ${llm.modelAdmin.provider(name).name}, its prices, and the keys that accounts have for it.`,
    audit: ({ name }) => name,
    async run({ name }) {
      await llm.modelAdmin.removeProvider(name);
      return { name };
    },
    render: ({ name }) => [`Removed ${name}.`],
  });

  return [add, ls, rm];
}
