import { quoted } from '../../lib/text/strings.js';
import { badRequest, type LlmError } from './llm-errors.js';
import { asArray, asObject, isObject, type JsonObject } from './request-body.js';

/**
 * Request fields that can add a charge which cannot be calculated from the response. Each is listed with the values
 * that add no charge. Any other value is refused, unless the account uses its own key.
 */
const UNPRICED_FIELDS: Record<string, unknown[]> = {
  ...{ background: [false], audio: [], web_search_options: [], moderation: [], best_of: [1] },
  ...{ fallbacks: [], fallback_credit_token: [], speed: ['standard'], inference_geo: ['global'], billing_policy: [] },
  ...{ models: [], route: [], provider: [], plugins: [], preset: [], extra_body: [], search_parameters: [] },
};
/**
 * Request fields that refer to objects stored at the provider. Such objects cannot be created through the proxy, so
 * they cannot belong to the calling account, and these fields are refused.
 */
const FOREIGN_FIELDS = ['conversation', 'prompt', 'container', 'user_profile_id', 'workspace_id'];
const FOREIGN_KEYS = /^(file_ids?|vector_store_ids|container_id|connector_id|tunnel_id|skill_id)$/;
const OWNED_KEYS = /^previous_(response|message)_id$/;
/**
 * Matches the fields that determine a call's cost. A variant such as `Max_Tokens` is refused, because some providers
 * ignore case, and would obey a field that was never priced here.
 */
const COST_FIELD_PATTERN = /^(model|n|stream(_options)?|max_\w*tokens|service_tier|tools|modalities)$/;

/** Matches tools that run on the caller's side, or that cost only tokens. */
const TOKEN_ONLY_TOOL =
  /^(function|custom|namespace|local_shell|apply_patch|(computer|tool_search|bash|text_editor|memory|browser_toolset|wait)(_\w+)?)$/;
const FETCHING_TOOL = /^(mcp|mcp_toolset|web_fetch_\d+)$/;
const CLIENT_TOOL_ITEM =
  /^(function|custom_tool|(local_)?shell|apply_patch|computer|tool_search)_(call|(call_)?output)$/;
/**
 * Matches keys whose values are the caller's own data, such as a tool's schema. The provider does not act on the keys
 * inside such a value, so they are not checked.
 */
const OPAQUE_KEYS = /^(input_schema|output_schema|input_examples|parameters|schema|metadata|arguments|logit_bias)$/;

const DEFAULT_SEARCHES = 10;
/** Estimated token counts for an image, a document and a tool's results. */
const TOKEN_ESTIMATES = {
  image: { typical: 1000, cautious: 2000, most: 50_000 },
  document: { typical: 5000, cautious: 10_000, most: 200_000 },
  linkedDocument: { typical: 5000, cautious: 200_000, most: 200_000 },
  toolResults: { typical: 0, cautious: 50_000, most: 200_000 },
};
/** Characters per token in a document's base64, which is mostly not text. */
const BASE64_CHARS_PER_TOKEN = 8;
const FRAMING_TOKENS = 2000;

/** The properties of a request that affect its cost or whether it is allowed, apart from its model and output cap. */
export interface RequestAnalysis {
  /** A realistic estimate of the input tokens. It is billed if the provider reports no count. */
  typical: number;
  /** A generous estimate of the input tokens, which the smallest acceptable reservation must cover. */
  cautious: number;
  /** The upper bound on the input tokens. */
  most: number;
  /** The number of web searches that the call might make. */
  searches: number;
  /** Whether the call might write to the prompt cache, and if so whether to the more expensive long-lived one. */
  caches: 'no' | 'short' | 'long';
  /**
   * Ids of stored responses or items that the request refers to. Each must come from an earlier call by the same
   * account.
   */
  references: string[];
  /** Set if the call cannot be made with the operator's key, and says why. */
  refusal: LlmError | undefined;
}

const OWN_KEY_HINT = "Leave it out, or use a key of your own: see 'help llm key set'.";
const unpricedError = (what: string): LlmError =>
  badRequest(`${what} changes the cost in a way that this server cannot price.`, OWN_KEY_HINT, 'not_priced');
export const notOwnedError = (what: string): LlmError =>
  badRequest(
    `${what} refers to something stored at the provider that this account did not create.`,
    'Send the content itself.',
    'not_yours',
  );

function checkTopLevelFields(json: JsonObject): LlmError | undefined {
  for (const [key, value] of Object.entries(json)) {
    const name = key.slice(0, 64).normalize('NFKC').toLowerCase();
    if (value === null) continue;
    if (name !== key && COST_FIELD_PATTERN.test(name))
      return badRequest(`${quoted(key)} is not a field.`, `Write it as '${name}'.`);
    if (Object.hasOwn(UNPRICED_FIELDS, name) && !UNPRICED_FIELDS[name]?.includes(value))
      return unpricedError(quoted(key));
    if (FOREIGN_FIELDS.includes(name)) return notOwnedError(quoted(key));
  }
  return asArray(json.modalities).some((each) => each !== 'text') ? unpricedError("'modalities'") : undefined;
}

/**
 * Whether an input item of the Responses API refers to a stored item. The provider looks an item up by its id, unless
 * the item carries its full content.
 */
function isReference({
  id,
  type = 'message',
  content,
  call_id: callId,
  encrypted_content: encryptedContent,
}: JsonObject): boolean {
  const isSelfContained =
    type === 'message'
      ? (typeof content === 'string' || Array.isArray(content)) && content.length > 0
      : type === 'reasoning' || type === 'compaction'
        ? encryptedContent
        : type === 'additional_tools' || (callId && typeof type === 'string' && CLIENT_TOOL_ITEM.test(type));
  return typeof id === 'string' && !isSelfContained;
}

/**
 * Walks a request body to estimate its input tokens, and to find features that cannot be priced or that refer to stored
 * objects.
 */
export function analyseRequest(json: JsonObject): RequestAnalysis {
  const analysis: RequestAnalysis = {
    typical: 0,
    cautious: 0,
    most: FRAMING_TOKENS,
    searches: 0,
    caches: 'no',
    references: [],
    refusal: checkTopLevelFields(json),
  };

  function addTokens({
    cautious,
    most,
    typical = (cautious * 3) / 4,
  }: {
    typical?: number;
    cautious: number;
    most: number;
  }): void {
    analysis.typical += typical;
    analysis.cautious += cautious;
    analysis.most += most;
  }

  function refuse(refusal: () => LlmError): void {
    analysis.refusal ??= refusal();
  }

  function visitTool({ type: given, max_uses: uses, environment }: JsonObject): void {
    const type = typeof (given ?? '') === 'string' ? ((given as string | undefined) ?? 'custom') : '?';
    const searches = /^web_search(_\w+)?$/.test(type);
    if (searches)
      analysis.searches += typeof uses === 'number' && uses >= 1 ? Math.min(Math.ceil(uses), 1000) : DEFAULT_SEARCHES;
    if (searches || FETCHING_TOOL.test(type)) addTokens(TOKEN_ESTIMATES.toolResults);
    else if (!TOKEN_ONLY_TOOL.test(type) && !(type === 'shell' && (asObject(environment).type ?? 'local') === 'local'))
      refuse(() => unpricedError(`The tool ${quoted(type)}`));
  }

  /**
   * If the object is an image or a file, adds its estimated tokens and returns true. It needs its own estimate because
   * the byte size of such content says little about its tokens.
   */
  function visitMedia({
    type,
    source,
    role,
    audio,
    file,
    file_data: inline = asObject(file).file_data ?? asObject(source).data,
  }: JsonObject): boolean {
    if (typeof type === 'string' && /^(input_audio|audio_url|video_url|input_video)$/.test(type))
      refuse(() => unpricedError('Audio or video'));
    if (role === 'assistant' && audio) refuse(() => notOwnedError("'audio'"));
    const isText = ['text', 'content'].includes(asObject(source).type as string);
    const kind = ['image', 'image_url', 'input_image', 'computer_screenshot'].includes(type as string)
      ? 'image'
      : ['document', 'file', 'input_file'].includes(type as string) && !isText
        ? 'document'
        : undefined;
    if (kind === 'document' && typeof inline === 'string') {
      const { cautious, most } = TOKEN_ESTIMATES.document;
      addTokens({
        ...TOKEN_ESTIMATES.document,
        cautious: Math.min(most, Math.max(cautious, inline.length / BASE64_CHARS_PER_TOKEN)),
      });
    } else if (kind) addTokens(TOKEN_ESTIMATES[kind === 'document' ? 'linkedDocument' : kind]);
    return kind !== undefined;
  }

  function walk(value: unknown, key: string, { opaque, media }: { opaque: boolean; media: boolean }): void {
    if (typeof value === 'string') {
      const isPayload = media && (key === 'data' || key === 'file_data' || value.startsWith('data:'));
      const bytes = isPayload ? 0 : Buffer.byteLength(value);
      addTokens({ cautious: bytes / 3, most: bytes });
    } else if (Array.isArray(value)) {
      for (const item of value) {
        if (key === 'tools' && !opaque) visitTool(asObject(item));
        walk(item, key === 'tools' ? '' : key, { opaque, media });
      }
    } else if (isObject(value)) {
      // Anthropic's API lets a message define further tools of any kind.
      if (!opaque && value.type === 'tool_definition') visitTool(asObject(value.definition));
      const inMedia = !opaque && (visitMedia(value) || media);
      for (const [name, inner] of Object.entries(value)) {
        addTokens({ cautious: 1, most: name.length + 4 });
        if (!opaque && inner !== null) visitMember(name, inner);
        const isData =
          OPAQUE_KEYS.test(name) ||
          (name === 'input' && typeof value.type === 'string' && value.type.endsWith('tool_use'));
        walk(inner, name, {
          opaque: opaque || (isData && !(value === json && (name === 'parameters' || name === 'input'))),
          media: inMedia,
        });
      }
    } else addTokens({ cautious: 1, most: 8 });
  }

  function visitMember(name: string, value: unknown): void {
    if (FOREIGN_KEYS.test(name)) refuse(() => notOwnedError(quoted(name)));
    if (OWNED_KEYS.test(name)) analysis.references.push(typeof value === 'string' ? value : '');
    if (name !== 'cache_control' && name !== 'prompt_cache_options') return;
    const isLong = /h$/.test(`${typeof asObject(value).ttl === 'string' ? asObject(value).ttl : ''}`);
    analysis.caches = isLong || analysis.caches === 'long' ? 'long' : 'short';
  }

  walk(json, '', { opaque: false, media: false });
  for (const item of asArray(json.input))
    if (isObject(item) && isReference(item)) analysis.references.push(item.id as string);
  return { ...analysis, typical: Math.ceil(analysis.typical), cautious: Math.ceil(analysis.cautious) };
}
