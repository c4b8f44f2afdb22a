import type { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import { limitBytes } from '../../lib/async/streams.js';
import { UsageError } from '../../lib/errors.js';
import { formatUsd } from '../../lib/text/money.js';
import { decodeText } from '../../lib/text/strings.js';
import type { Llm } from '../../services/llm/llm.js';
import { usableModels } from '../../services/llm/model-list.js';
import type { ModelOffer } from '../../services/llm/models.js';
import { costOf, NO_USAGE, type Rates, ratesAt } from '../../services/llm/price.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const MAX_KEY_BYTES = 4000;

export const providerArg = z.string().meta({
  label: 'PROVIDER',
  complete: ['openai', 'anthropic'],
  description: 'openai, anthropic, or another LLM provider that an administrator added',
});
export const nameFilterArg = z
  .string()
  .default('')
  .meta({ label: 'TEXT', description: 'Show only models whose name contains this text' });

/** A model and its rates, in dollars per million tokens, including any mark-up. */
type ModelSummary = { model: string; provider: string; protocol: string; fromCatalog: boolean } & Record<
  keyof Rates,
  string
>;

/** Summarises the models that have a price and whose name contains `nameFilter`. */
export function summariseModels(offers: ModelOffer[], nameFilter: string): ModelSummary[] {
  return offers.flatMap(({ model, provider, hasOperatorPrice, tiers }) => {
    // The empty string is the key of the standard service tier.
    const price = tiers?.get('');
    if (!price || !model.includes(nameFilter)) return [];
    // Show the base rates. Without this, pricing a million tokens below could apply the higher rates for long inputs.
    const basePrice = { ...price, bands: [{ above: 0, rates: ratesAt(price, 0) }] };
    const rate = (kind: keyof Rates): string => formatUsd(costOf(basePrice, { ...NO_USAGE, [kind]: 1e6 }));
    return {
      ...{ model, provider: provider.name, protocol: provider.protocol, fromCatalog: !hasOperatorPrice },
      ...{
        input: rate('input'),
        output: rate('output'),
        cacheRead: rate('cacheRead'),
        cacheWrite: rate('cacheWrite'),
        cacheWriteLong: rate('cacheWriteLong'),
      },
    };
  });
}

export function renderModelTable(rows: ModelSummary[], view: RenderContext): string[] {
  if (rows.length === 0) return ['There are no models.'];
  const lines = formatTable(
    rows,
    [
      { title: 'MODEL', value: (row) => row.model },
      { title: 'PROVIDER', value: (row) => row.provider },
      { title: 'INPUT', value: (row) => row.input },
      { title: 'OUTPUT', value: (row) => row.output },
      { title: 'CACHE READ', value: (row) => row.cacheRead, optional: true },
      { title: 'CACHE WRITE', value: (row) => row.cacheWrite, optional: true },
    ],
    view,
  );
  return [...lines, 'Prices are US dollars per million tokens.'];
}

/** Reads an API key from standard input. `line` is the command to suggest in errors. Errors never include the input. */
export async function readApiKey(stdin: Readable | undefined, line: string, addresses: Addresses): Promise<string> {
  const usageError = (message: string): Error =>
    new UsageError({ message, fix: `From your own shell: ${addresses.ssh()}${line} < FILE` });
  if (!stdin) throw usageError('The key must be sent on standard input, to keep it off the command line.');
  const key = decodeText(
    await buffer(limitBytes(stdin, MAX_KEY_BYTES, () => usageError('That is too long for a key.'))),
  ).trim();
  // Accept one word of printable ASCII, but not a whole line of a .env file, such as OPENAI_API_KEY=...
  if (/^[!-~]+$/.test(key) && !/^[A-Z_]+=./.test(key)) return key;
  throw usageError('Standard input must hold the key, and nothing else.');
}

/** Returns the commands that list models and manage an account's own provider API keys. */
export function llmCommands({ llm, addresses }: { llm: Llm; addresses: Addresses }) {
  const models = defineCommand({
    name: 'llm models',
    topic: 'llm',
    summary: 'List the LLM models that you can call, with their prices',
    role: 'user',
    scope: 'read',
    args: z.object({ text: nameFilterArg }),
    positional: ['text'],
    run: async ({ text }, { caller }) => summariseModels(await usableModels(llm, caller.accountId), text),
    render: renderModelTable,
  });

  const set = defineCommand({
    name: 'llm key set',
    topic: 'llm',
    summary: 'Set your own API key for a provider, from standard input',
    details: [
      'The key is encrypted on the server and never enters a machine. Calls that use it appear in your usage, but are not charged to your credit, so daily and monthly budgets do not apply to them.',
    ],
    examples: ['llm key set anthropic < key.txt'],
    role: 'user',
    scope: 'key',
    args: z.object({ provider: providerArg }),
    positional: ['provider'],
    audit: (_, result?: { provider: string; url: string }) => result?.provider ?? '',
    async run({ provider: name }, { caller, stdin }): Promise<{ provider: string; url: string }> {
      const provider = llm.modelAdmin.provider(name);
      await llm.ownKeys.set(caller.accountId, provider, await readApiKey(stdin, `llm key set ${name}`, addresses));
      return { provider: name, url: provider.url };
    },
    render: ({ provider, url }) => [`Your calls to ${provider}, at ${url}, now use that key.`],
  });

  const ls = defineCommand({
    name: 'llm key ls',
    topic: 'llm',
    summary: 'List the providers that you have set your own API key for',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => llm.ownKeys.list(caller.accountId),
    render: (rows) =>
      rows.length > 0 ? rows.map(({ provider, url }) => `${provider}  ${url}`) : ['You have no API keys of your own.'],
  });

  const rm = defineCommand({
    name: 'llm key rm',
    topic: 'llm',
    summary: "Remove your own API key for a provider, and use the server's",
    role: 'user',
    scope: 'key',
    args: z.object({ provider: providerArg }),
    positional: ['provider'],
    audit: (_, result?: { provider: string }) => result?.provider ?? '',
    async run({ provider }, { caller }): Promise<{ provider: string }> {
      await llm.ownKeys.remove(caller.accountId, provider);
      return { provider };
    },
    render: ({ provider }) => [`Your calls to ${provider} are now charged to your balance.`],
  });

  return [models, set, ls, rm];
}
