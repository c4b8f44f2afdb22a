import { LLM_ORIGIN } from '../../config/guest-ports.js';
import type { ModelOffer } from './models.js';
import type { LlmProtocol } from './price.js';
import { lookUpCatalogEntry } from './price-catalog.js';

/** Default models, in order of preference. They are good at coding without being the most expensive. */
const PREFERRED_MODELS = ['claude-sonnet-5-5', 'gpt-6-sol'];
const BASE_URLS: Record<LlmProtocol, string> = { anthropic: LLM_ORIGIN, openai: `${LLM_ORIGIN}/v1` };
const PI_APIS: Record<LlmProtocol, string> = { anthropic: 'anthropic-messages', openai: 'openai-completions' };

/** Builds the pi coding agent's configuration files, keyed by file name, for a machine that can use `offers`. */
export function buildPiSettings(offers: ModelOffer[]): Record<string, object> {
  const chatModels = offers.filter(({ embedsOnly, model }) => !embedsOnly && !model.includes('embed'));
  // Pi already knows the vendors' own models, in more detail than Berth could supply. Those models are therefore left
  // out of the `models` lists below.
  const isBuiltIntoPi = ({ provider, model }: ModelOffer): boolean =>
    provider.name === provider.protocol && lookUpCatalogEntry(provider, model, 0) !== undefined;
  const providerOf = (offer: ModelOffer): string => `${isBuiltIntoPi(offer) ? '' : 'berth-'}${offer.provider.protocol}`;
  const providers: Record<string, object> = {};
  for (const protocol of ['anthropic', 'openai'] as const) {
    const customModels = chatModels.filter((offer) => providerOf(offer) === `berth-${protocol}`);
    const models = customModels.map(({ model, contextWindow }) => ({ id: model, contextWindow }));
    providers[protocol] = { baseUrl: BASE_URLS[protocol] };
    if (models.length > 0)
      providers[`berth-${protocol}`] = {
        baseUrl: BASE_URLS[protocol],
        api: PI_APIS[protocol],
        apiKey: 'berth',
        models,
      };
  }
  const defaultOffer =
    chatModels.find(({ hasOperatorPrice }) => hasOperatorPrice) ??
    PREFERRED_MODELS.flatMap((name) => chatModels.filter(({ model }) => model === name))[0] ??
    chatModels[0];
  return {
    'models.json': { providers },
    'settings.json': defaultOffer
      ? { defaultProvider: providerOf(defaultOffer), defaultModel: defaultOffer.model }
      : {},
  };
}
