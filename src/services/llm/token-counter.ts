import { NO_USAGE, totalInputTokens, type Usage } from './price.js';
import { asArray, asObject, isObject, type JsonObject } from './request-body.js';

const MAX_TOKENS = 1e9;
const BYTES_PER_TOKEN = 4;
/** Matches the keys in a stream's deltas that carry no output. */
const NON_OUTPUT_KEYS = /^(type|role|id|signature|stop_reason|obfuscation)$/;

/** What is known so far about a response's token usage. */
export interface MeterReading {
  /** The usage that the provider reported. It may be partial while `final` is false. */
  usage: Usage | undefined;
  final: boolean;
  /** Output tokens, estimated from the content received so far. */
  visibleTokens: number;
  /** Tokens that the model may have spent on hidden reasoning. */
  hiddenTokens: number;
  /** Web searches, counted from the content received so far. */
  searches: number;
  /** Whether the response itself reported an error. */
  failed: boolean;
  tier: string | undefined;
  /** Ids by which later calls can refer to the response or its items. */
  ids: string[];
}

/** Updates a reading from a complete response, or from one event of a stream. */
export type UsageMeter = (reading: MeterReading, message: JsonObject) => void;

export function emptyReading(): MeterReading {
  return {
    usage: undefined,
    final: false,
    visibleTokens: 0,
    hiddenTokens: 0,
    searches: 0,
    failed: false,
    tier: undefined,
    ids: [],
  };
}

const isCount = (value: unknown): value is number => typeof value === 'number' && value >= 0;
const toCount = (value: unknown): number => (isCount(value) ? Math.min(Math.ceil(value), MAX_TOKENS) : 0);

function outputBytes(value: unknown): number {
  if (typeof value === 'string') return Buffer.byteLength(value);
  if (typeof value !== 'object' || value === null) return 0;
  return Object.entries(value).reduce(
    (sum, [key, inner]) => sum + (NON_OUTPUT_KEYS.test(key) ? 0 : outputBytes(inner)),
    0,
  );
}

function countOutput(reading: MeterReading, output: unknown): void {
  const bytes = outputBytes(output);
  if (bytes > 0) reading.visibleTokens += Math.max(1, bytes / BYTES_PER_TOKEN);
}

/**
 * Reads usage in OpenAI's format, where the input count includes cached tokens, so those are subtracted. Some other
 * providers leave reasoning out of the output count, so the output is taken to be at least `total_tokens` minus the
 * input.
 */
function readOpenAiUsage(reading: MeterReading, message: JsonObject, [inputKey, outputKey]: [string, string]): void {
  const usage = asObject(message.usage);
  if (typeof message.service_tier === 'string') reading.tier = message.service_tier;
  if (!isCount(usage[inputKey])) return;
  const details = asObject(usage[`${inputKey}_details`]);
  const inputTokens = toCount(usage[inputKey]);
  const cacheRead = Math.min(inputTokens, toCount(details.cached_tokens));
  const written = Math.min(inputTokens - cacheRead, toCount(details.cache_write_tokens));
  const cacheWriteLong = Math.min(written, toCount(asObject(details.cache_write_tokens_details).ttl_12h_tokens));
  const output = Math.max(toCount(usage[outputKey]), toCount(usage.total_tokens) - inputTokens);
  reading.usage = {
    input: inputTokens - cacheRead - written,
    output,
    cacheRead,
    cacheWrite: written - cacheWriteLong,
    cacheWriteLong,
    searches: 0,
  };
  reading.final = true;
}

/** Meters Chat Completions and embeddings. */
export const meterChat: UsageMeter = (reading, message) => {
  reading.failed ||= Boolean(message.error);
  const before = reading.visibleTokens;
  const choices = asArray(message.choices).map(asObject);
  for (const choice of choices) countOutput(reading, choice.delta ?? choice.message);
  // Some providers send a running count in every chunk, which is not final while output is still arriving.
  if (reading.visibleTokens > before) reading.final = false;
  readOpenAiUsage(reading, message, ['prompt_tokens', 'completion_tokens']);
  if (choices.some((choice) => choice.delta && !choice.finish_reason) && reading.visibleTokens > before)
    reading.final = false;
};

/** Meters OpenAI's Responses API. */
export const meterResponses: UsageMeter = (reading, message) => {
  const response = isObject(message.response) ? message.response : message;
  reading.failed ||= message.type === 'error' || Boolean(response.error);
  const items = [
    ...asArray(response.output),
    ...(message.type === 'response.output_item.done' ? [message.item] : []),
  ].map(asObject);
  countOutput(reading, message.object === 'response' ? response.output : message.delta);
  for (const { id } of [response, ...items])
    if (typeof id === 'string' && !reading.ids.includes(id)) reading.ids.push(id);
  const searched = items.filter(
    ({ type, action }) => type === 'web_search_call' && (asObject(action).type ?? 'search') === 'search',
  );
  if (message.item) reading.searches += searched.length;
  readOpenAiUsage(reading, response, ['input_tokens', 'output_tokens']);
  if (!reading.usage || !isObject(response.usage)) return;
  // Only a complete response or a closing event has final usage. Some providers report a usage of zero in a stream's
  // first event, where OpenAI sends null.
  reading.final =
    response === message ||
    /^response\.(completed|incomplete|failed|done)$/.test(typeof message.type === 'string' ? message.type : '');
  const reported = toCount(asObject(asObject(response.tool_usage).web_search).num_requests);
  reading.usage.searches = Math.max(searched.length, reading.searches, reported);
};

/**
 * Merges Anthropic's usage into an earlier value. Its counts are running totals, so each one that is present replaces
 * the last.
 */
function mergeAnthropicUsage(before: Usage, usage: JsonObject): Usage {
  const latest = (value: unknown, earlier: number): number => (isCount(value) ? toCount(value) : earlier);
  const split = asObject(usage.cache_creation);
  const long = latest(split.ephemeral_1h_input_tokens, before.cacheWriteLong);
  const short = latest(split.ephemeral_5m_input_tokens, before.cacheWrite);
  const written = latest(usage.cache_creation_input_tokens, short + long);
  return {
    input: latest(usage.input_tokens, before.input),
    output: latest(usage.output_tokens, before.output),
    cacheRead: latest(usage.cache_read_input_tokens, before.cacheRead),
    cacheWrite: Math.max(0, written - long),
    cacheWriteLong: long,
    searches: latest(asObject(usage.server_tool_use).web_search_requests, before.searches),
  };
}

/** Creates a meter for one call to Anthropic's Messages API. */
export function createMessagesMeter(): UsageMeter {
  let main = NO_USAGE;
  let compactions: Usage[] = [];
  return (reading, event) => {
    const message = isObject(event.message) ? event.message : event;
    reading.failed ||= event.type === 'error';
    countOutput(reading, event.type === 'content_block_delta' ? event.delta : event.content);
    const block = asObject(event.content_block);
    if (block.type === 'server_tool_use' && block.name === 'web_search') reading.searches++;
    if (typeof message.id === 'string') reading.ids = [message.id];
    if (!isObject(message.usage)) return;
    main = mergeAnthropicUsage(main, message.usage);
    // When Anthropic compacts (summarises) a long conversation, it lists those tokens under `iterations` and leaves
    // them out of the top-level usage. Add them to it.
    if (Array.isArray(message.usage.iterations))
      compactions = message.usage.iterations
        .map(asObject)
        .filter(({ type }) => type === 'compaction')
        .map((each) => mergeAnthropicUsage(NO_USAGE, each));
    const total = (kind: keyof Usage): [string, number] => [
      kind,
      compactions.reduce((sum, each) => sum + each[kind], main[kind]),
    ];
    reading.usage = Object.fromEntries((Object.keys(main) as (keyof Usage)[]).map(total)) as unknown as Usage;
    reading.final = event.type !== 'message_start';
  };
}

/**
 * Returns the usage to charge for, or undefined if there is none. It is an estimate if the response did not report
 * final usage.
 */
export function billableUsage(
  reading: MeterReading,
  typicalInput: number,
): { usage: Usage; estimated: boolean } | undefined {
  const { usage, final, visibleTokens, hiddenTokens, searches, failed } = reading;
  if (usage && final) return { usage, estimated: false };
  if (failed && visibleTokens === 0) return usage && { usage, estimated: false };
  const known = usage && totalInputTokens(usage) > 0 ? usage : { ...(usage ?? NO_USAGE), input: typicalInput };
  const estimates = {
    output: Math.max(known.output, Math.ceil(visibleTokens + hiddenTokens)),
    searches: Math.max(known.searches, searches),
  };
  return { usage: { ...known, ...estimates }, estimated: true };
}
