import { badRequest } from './llm-errors.js';
import type { Provider } from './models.js';
import type { LlmProtocol } from './price.js';
import { asObject, type JsonObject } from './request-body.js';
import { createMessagesMeter, meterChat, meterResponses, type UsageMeter } from './token-counter.js';

const MIN_THINKING_TOKENS = 1024;

/** An API path that the proxy forwards. All other paths are refused, because their cost could not be metered. */
export interface LlmEndpoint {
  protocol: LlmProtocol;
  /** The path to append to the provider's URL. */
  path: string;
  /** The request fields that cap output tokens. Empty for an endpoint that generates no output. */
  capFields: string[];
  /** Creates the usage meter for one call. Absent if the endpoint is free. */
  meter?(): UsageMeter;
  /** Returns the fields to change so that output is capped at `tokens` and the request stays valid. */
  lowerCap?(json: JsonObject, tokens: number, provider: Provider): JsonObject;
  /**
   * Makes sure that the provider obeys the request's cap on output tokens. Providers differ in which field they read the
   * cap from, so this returns the fields to add to the request, if any.
   */
  enforceCap?(json: JsonObject, provider: Provider): JsonObject;
  /** Whether the provider stores the response, so that later calls can refer to it or its items by id. */
  storesResponse?(json: JsonObject): boolean;
}

const isSet = (value: unknown): boolean => value !== undefined && value !== null;
const CHAT_CAP_FIELDS = ['max_completion_tokens', 'max_tokens'];

/**
 * Whether a provider honours `max_completion_tokens`. OpenAI's newer models reject `max_tokens`, while many other
 * providers ignore the newer field.
 */
const supportsMaxCompletionTokens = ({ catalog }: Provider): boolean => catalog === 'openai' || catalog === 'azure';

export const CHAT_ENDPOINT: LlmEndpoint = {
  protocol: 'openai',
  path: '/chat/completions',
  capFields: CHAT_CAP_FIELDS,
  meter: () => meterChat,
  lowerCap(json, tokens, provider) {
    const used = CHAT_CAP_FIELDS.filter((field) => isSet(json[field]));
    const fields = supportsMaxCompletionTokens(provider)
      ? used.length > 0
        ? used
        : ['max_completion_tokens']
      : [...used, 'max_tokens'];
    return Object.fromEntries(fields.map((field) => [field, Math.min(tokens, Number(json[field] ?? tokens))]));
  },
  enforceCap: ({ max_completion_tokens: cap, max_tokens: old }, provider) =>
    isSet(cap) && !isSet(old) && !supportsMaxCompletionTokens(provider) ? { max_tokens: cap } : {},
};

export const LLM_ENDPOINTS = new Map<string, LlmEndpoint>([
  ['/v1/chat/completions', CHAT_ENDPOINT],
  ['/v1/embeddings', { protocol: 'openai', path: '/embeddings', capFields: [], meter: () => meterChat }],
  [
    '/v1/responses',
    {
      protocol: 'openai',
      path: '/responses',
      capFields: ['max_output_tokens'],
      meter: () => meterResponses,
      lowerCap: (_, tokens) => ({ max_output_tokens: tokens }),
      storesResponse: () => true,
    },
  ],
  [
    '/v1/messages',
    {
      protocol: 'anthropic',
      path: '/v1/messages',
      capFields: ['max_tokens'],
      meter: createMessagesMeter,
      lowerCap(json, tokens) {
        const thinking = asObject(json.thinking);
        if (typeof thinking.budget_tokens !== 'number' || thinking.budget_tokens < tokens)
          return { max_tokens: tokens };
        const smaller = { ...thinking, budget_tokens: Math.max(MIN_THINKING_TOKENS, Math.floor(tokens / 2)) };
        return { max_tokens: tokens, thinking: tokens > MIN_THINKING_TOKENS ? smaller : { type: 'disabled' } };
      },
      storesResponse: (json) => isSet(json.thread) || isSet(json.diagnostics),
    },
  ],
  ['/v1/messages/count_tokens', { protocol: 'anthropic', path: '/v1/messages/count_tokens', capFields: [] }],
]);

function readIntegerField(json: JsonObject, field: string, min: number): number | undefined {
  const value = json[field];
  if (!isSet(value)) return undefined;
  if (typeof value === 'number' && Number.isInteger(value) && value >= min) return Math.min(value, 1e9);
  throw badRequest(`'${field}' must be a whole number, ${min} or more.`, 'Correct it, or leave it out.');
}

/**
 * Returns the output that a request asks for: its token cap for each choice, if it has one, and the number of choices.
 */
export function requestedOutput(
  { capFields, protocol }: LlmEndpoint,
  json: JsonObject,
): { cap: number | undefined; choices: number } {
  // For Anthropic, a cap of 0 means no output. For other providers it can mean no limit, so it is rejected.
  const given = capFields.flatMap((field) => readIntegerField(json, field, protocol === 'anthropic' ? 0 : 1) ?? []);
  return {
    cap: capFields.length === 0 ? 0 : given.length > 0 ? Math.max(...given) : undefined,
    choices: Math.min(readIntegerField(json, 'n', 1) ?? 1, 1000),
  };
}
