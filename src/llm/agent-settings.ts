import { LLM_ORIGIN } from '../machines/environment.js';
import { lookUp } from './catalog.js';
import type { Offer } from './models.js';
import type { Protocol } from './price.js';

/** Default models, in order of preference. They are good at coding without being the most expensive. */
const PREFERRED = ['claude-sonnet-5-5', 'gpt-6-sol'];
const BASE_URLS: Record<Protocol, string> = { anthropic: LLM_ORIGIN, openai: `${LLM_ORIGIN}/v1` };
const PI_APIS: Record<Protocol, string> = { anthropic: 'anthropic-messages', openai: 'openai-completions' };

/** Builds the pi coding agent's configuration files, keyed by file name, for a machine that can use `offers`. */
export function piSettings(offers: Offer[]): Record<string, object> {
  const chat = offers.filter(({ embedsOnly, model }) => !embedsOnly && !model.includes('embed'));
  // Pi has its own list of the vendors' models, with more detail than Berth could give it, so those are not listed
  // again.
  const isKnown = ({ provider, model }: Offer): boolean =>
    provider.name === provider.protocol && lookUp(provider, model, 0) !== undefined;
  const providerOf = (offer: Offer): string => `${isKnown(offer) ? '' : 'berth-'}${offer.provider.protocol}`;
  const providers: Record<string, object> = {};
  for (const protocol of ['anthropic', 'openai'] as const) {
    const others = chat.filter((offer) => providerOf(offer) === `berth-${protocol}`);
    const models = others.map(({ model, contextWindow }) => ({ id: model, contextWindow }));
    providers[protocol] = { baseUrl: BASE_URLS[protocol] };
    if (models.length > 0)
      providers[`berth-${protocol}`] = {
        baseUrl: BASE_URLS[protocol],
        api: PI_APIS[protocol],
        apiKey: 'berth',
        models,
      };
  }
  const usual =
    chat.find(({ operators }) => operators) ??
    PREFERRED.flatMap((name) => chat.filter(({ model }) => model === name))[0] ??
    chat[0];
  return {
    'models.json': { providers },
    'settings.json': usual ? { defaultProvider: providerOf(usual), defaultModel: usual.model } : {},
  };
}
