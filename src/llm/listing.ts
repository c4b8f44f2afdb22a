import { quoted } from '../lib/text.js';
import type { Models, Offer } from './models.js';
import type { OwnKeys } from './own-keys.js';
import type { Protocol } from './price.js';
import { Refusal } from './refusal.js';

interface Sources {
  models: Models;
  ownKeys: OwnKeys;
}

/** Lists the priced models of the providers that this account can use. */
export async function usableModels({ models, ownKeys }: Sources, accountId: string): Promise<Offer[]> {
  const own = (await ownKeys.list(accountId)).map(({ provider }) => provider);
  return models.priced().filter(({ provider }) => provider.open || own.includes(provider.name));
}

/**
 * Builds the response to GET /v1/models, or to GET /v1/models/NAME if `escapedName` is not empty. It includes the
 * fields of both vendors' formats.
 */
export async function modelsAnswer(
  sources: Sources,
  accountId: string,
  protocol: Protocol,
  escapedName: string,
): Promise<object> {
  const data = (await usableModels(sources, accountId))
    .filter(({ provider }) => provider.protocol === protocol)
    .map(({ model, provider }) => ({
      ...{ id: model, object: 'model', created: 0, owned_by: provider.name },
      ...{ type: 'model', display_name: model, created_at: new Date(0).toISOString() },
    }));
  if (escapedName === '')
    return { object: 'list', data, has_more: false, first_id: data[0]?.id ?? null, last_id: data.at(-1)?.id ?? null };
  const one = data.find(({ id }) => id === escapedName || encodeURIComponent(id) === escapedName);
  if (one) return one;
  throw new Refusal(404, {
    code: 'model_not_found',
    message: `There is no model ${quoted(escapedName)} here.`,
    fix: 'GET /v1/models lists them.',
  });
}
