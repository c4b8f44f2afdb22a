import { quoted } from '../../lib/text/strings.js';
import type { AccountProviderKeys } from './account-provider-keys.js';
import { LlmError } from './llm-errors.js';
import type { ModelOffer, Models } from './models.js';
import type { LlmProtocol } from './price.js';

interface ModelSources {
  models: Models;
  ownKeys: AccountProviderKeys;
}

/** Lists the priced models of the providers that this account can use. */
export async function usableModels({ models, ownKeys }: ModelSources, accountId: string): Promise<ModelOffer[]> {
  const ownKeyProviders = (await ownKeys.list(accountId)).map(({ provider }) => provider);
  return models.priced().filter(({ provider }) => provider.open || ownKeyProviders.includes(provider.name));
}

/**
 * Builds the response to GET /v1/models, or to GET /v1/models/NAME if `escapedName` is not empty. It includes the
 * fields of both vendors' formats.
 */
export async function buildModelsResponse(
  sources: ModelSources,
  accountId: string,
  protocol: LlmProtocol,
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
  const match = data.find(({ id }) => id === escapedName || encodeURIComponent(id) === escapedName);
  if (match) return match;
  throw new LlmError(404, {
    code: 'model_not_found',
    message: `There is no model ${quoted(escapedName)} here.`,
    fix: 'GET /v1/models lists them.',
  });
}
