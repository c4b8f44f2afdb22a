import { type Json, objectAt } from './body.js';
import { type Meter, meterChat, meterMessages, meterResponses } from './meter.js';
import type { Provider } from './models.js';
import type { Protocol } from './price.js';
import { badRequest } from './refusal.js';

const LEAST_THINKING = 1024;

/** One of the paths that are passed on. Any other is closed, since its cost could not be read. */
export interface Endpoint {
  protocol: Protocol;
  /** After the provider's URL. */
  path: string;
  /** The fields that cap its output. With none, it has no output. */
  caps: string[];
  /** Absent where calls are free. */
  meter?(): Meter;
  /** The fields to change so that the cap is `tokens`, and the request is still valid. */
  lowered?(json: Json, tokens: number, provider: Provider): Json;
  /** The fields to add so that the provider keeps to the request's own cap. */
  enforced?(json: Json, provider: Provider): Json;
  /** Whether later calls can name the answer, or its parts. */
  stores?(json: Json): boolean;
}

const isSet = (value: unknown): boolean => value !== undefined && value !== null;
const CHAT_CAPS = ['max_completion_tokens', 'max_tokens'];

/** OpenAI's newer models refuse the old field, and many other providers ignore the new one. */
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

/** The output that a request asks for: tokens in each answer, if it says, and how many answers. */
export function outputAsked({ caps, protocol }: Endpoint, json: Json): { cap: number | undefined; choices: number } {
  // Anthropic takes 0 to mean none. Elsewhere it can mean no limit.
  const given = caps.flatMap((field) => wholeNumber(json, field, protocol === 'anthropic' ? 0 : 1) ?? []);
  return {
    cap: caps.length === 0 ? 0 : given.length > 0 ? Math.max(...given) : undefined,
    choices: Math.min(wholeNumber(json, 'n', 1) ?? 1, 1000),
  };
}
