import { type Json, objectAt } from './body.js';
import { type Meter, meterChat, meterMessages, meterResponses } from './meter.js';
import type { Provider } from './models.js';
import type { Protocol } from './price.js';
import { badRequest } from './refusal.js';

const LEAST_THINKING = 1024;

/** An API path that the proxy forwards. All other paths are refused, because their cost could not be metered. */
export interface Endpoint {
  protocol: Protocol;
  /** The path to append to the provider's URL. */
  path: string;
  /** The request fields that cap output tokens. Empty for an endpoint that generates no output. */
  caps: string[];
  /** Creates the usage meter for one call. Absent if the endpoint is free. */
  meter?(): Meter;
  /** Returns the fields to change so that output is capped at `tokens` and the request stays valid. */
  lowered?(json: Json, tokens: number, provider: Provider): Json;
  /** Returns the fields to add so that the provider honours the request's own cap. */
  enforced?(json: Json, provider: Provider): Json;
  /** Whether the provider stores the response, so that later calls can refer to it or its items by id. */
  stores?(json: Json): boolean;
}

const isSet = (value: unknown): boolean => value !== undefined && value !== null;
const CHAT_CAPS = ['max_completion_tokens', 'max_tokens'];

/**
 * Whether a provider honours `max_completion_tokens`. OpenAI's newer models reject `max_tokens`, while many other
 * providers ignore the newer field.
 */
const obeysNewCap = ({ catalog }: Provider): boolean => catalog === 'openai' || catalog === 'azure';

export const CHAT: Endpoint = {
  protocol: 'openai',
  path: '/chat/completions',
  caps: CHAT_CAPS,
  meter: () => meterChat,
  lowered(json, tokens, provider) {
    const used = CHAT_CAPS.filter((field) => isSet(json[field]));
    const fields = obeysNewCap(provider)
      ? used.length > 0
        ? used
        : ['max_completion_tokens']
      : [...used, 'max_tokens'];
    return Object.fromEntries(fields.map((field) => [field, Math.min(tokens, Number(json[field] ?? tokens))]));
  },
  enforced: ({ max_completion_tokens: cap, max_tokens: old }, provider) =>
    isSet(cap) && !isSet(old) && !obeysNewCap(provider) ? { max_tokens: cap } : {},
};

export const ENDPOINTS = new Map<string, Endpoint>([
  ['/v1/chat/completions', CHAT],
  ['/v1/embeddings', { protocol: 'openai', path: '/embeddings', caps: [], meter: () => meterChat }],
  [
    '/v1/responses',
    {
      protocol: 'openai',
      path: '/responses',
      caps: ['max_output_tokens'],
      meter: () => meterResponses,
      lowered: (_, tokens) => ({ max_output_tokens: tokens }),
      stores: () => true,
    },
  ],
  [
    '/v1/messages',
    {
      protocol: 'anthropic',
      path: '/v1/messages',
      caps: ['max_tokens'],
      meter: meterMessages,
      lowered(json, tokens) {
        const thinking = objectAt(json.thinking);
        if (typeof thinking.budget_tokens !== 'number' || thinking.budget_tokens < tokens)
          return { max_tokens: tokens };
        const smaller = { ...thinking, budget_tokens: Math.max(LEAST_THINKING, Math.floor(tokens / 2)) };
        return { max_tokens: tokens, thinking: tokens > LEAST_THINKING ? smaller : { type: 'disabled' } };
      },
      stores: (json) => isSet(json.thread) || isSet(json.diagnostics),
    },
  ],
  ['/v1/messages/count_tokens', { protocol: 'anthropic', path: '/v1/messages/count_tokens', caps: [] }],
]);

function wholeNumber(json: Json, field: string, least: number): number | undefined {
  const value = json[field];
  if (!isSet(value)) return undefined;
  if (typeof value === 'number' && Number.isInteger(value) && value >= least) return Math.min(value, 1e9);
  throw badRequest(`'${field}' must be a whole number, ${least} or more.`, 'Correct it, or leave it out.');
}

/**
 * Returns the output that a request asks for: its token cap for each choice, if it has one, and the number of choices.
 */
export function outputAsked({ caps, protocol }: Endpoint, json: Json): { cap: number | undefined; choices: number } {
  // For Anthropic, a cap of 0 means no output. For other providers it can mean no limit, so it is rejected.
  const given = caps.flatMap((field) => wholeNumber(json, field, protocol === 'anthropic' ? 0 : 1) ?? []);
  return {
    cap: caps.length === 0 ? 0 : given.length > 0 ? Math.max(...given) : undefined,
    choices: Math.min(wholeNumber(json, 'n', 1) ?? 1, 1000),
  };
}
