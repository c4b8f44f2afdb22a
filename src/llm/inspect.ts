import { quoted } from '../lib/text.js';
import { isObject, type Json, listAt, objectAt } from './body.js';
import { badRequest, type Refusal } from './refusal.js';

/** Fields that add a charge which cannot be worked out from the answer, each with the values that do not. */
const UNPRICED_FIELDS: Record<string, unknown[]> = {
  ...{ background: [false], audio: [], web_search_options: [], moderation: [], best_of: [1] },
  ...{ fallbacks: [], fallback_credit_token: [], speed: ['standard'], inference_geo: ['global'], billing_policy: [] },
  ...{ models: [], route: [], provider: [], plugins: [], preset: [], extra_body: [], search_parameters: [] },
};
/** Fields that name something which the provider keeps, and that cannot be made through the proxy. */
const FOREIGN_FIELDS = ['conversation', 'prompt', 'container', 'user_profile_id', 'workspace_id'];
const FOREIGN_KEYS = /^(file_ids?|vector_store_ids|container_id|connector_id|tunnel_id|skill_id)$/;
const OWNED_KEYS = /^previous_(response|message)_id$/;
/** Some servers read a key whatever its case, and would then obey one that was never looked at here. */
const DECIDING = /^(model|n|stream(_options)?|max_\w*tokens|service_tier|tools|modalities)$/;

/** Tools that run at the caller's, or that cost only tokens. */
const PLAIN_TOOL =
  /^(function|custom|namespace|local_shell|apply_patch|(computer|tool_search|bash|text_editor|memory|browser_toolset|wait)(_\w+)?)$/;
const FETCHING_TOOL = /^(mcp|mcp_toolset|web_fetch_\d+)$/;
const CALLERS_ITEM = /^(function|custom_tool|(local_)?shell|apply_patch|computer|tool_search)_(call|(call_)?output)$/;
/** What is under these keys is the caller's own data, where any name can appear and means nothing. */
const OPAQUE = /^(input_schema|output_schema|input_examples|parameters|schema|metadata|arguments|logit_bias)$/;

const USUAL_SEARCHES = 10;
/** Guesses at what a picture, a document and a tool's findings come to. */
const TOKENS = {
  image: { usual: 1000, likely: 2000, most: 50_000 },
  document: { usual: 5000, likely: 10_000, most: 200_000 },
  linkedDocument: { usual: 5000, likely: 200_000, most: 200_000 },
  findings: { usual: 0, likely: 50_000, most: 200_000 },
};
/** Of a document's base64, which is mostly not text. */
const CHARACTERS_A_TOKEN = 8;
const FRAMING_TOKENS = 2000;

/** What a request asks for, beyond its model and its output. */
export interface Findings {
  /** Input tokens: a fair guess, a cautious one, and the most that it could be. */
  usual: number;
  likely: number;
  most: number;
  /** How many web searches it might make. */
  searches: number;
  /** Whether it might write to a cache, and to one of the dearer kind. */
  caches: 'no' | 'short' | 'long';
  /** Ids that it must have been given by an earlier call. */
  references: string[];
  /** Why it cannot be made with the operator's key. */
  refusal: Refusal | undefined;
}

const OWN_KEY = "Leave it out, or use a key of your own: see 'help llm key set'.";
const unpriced = (what: string): Refusal =>
  badRequest(`${what} changes the cost in a way that this server cannot price.`, OWN_KEY, 'not_priced');
export const notYours = (what: string): Refusal =>
  badRequest(
    `${what} names something stored at the provider, which was not made by this account.`,
    'Send the content itself.',
    'not_yours',
  );

function refusedField(json: Json): Refusal | undefined {
  for (const [key, value] of Object.entries(json)) {
    const name = key.slice(0, 64).normalize('NFKC').toLowerCase();
    if (value === null) continue;
    if (name !== key && DECIDING.test(name))
      return badRequest(`${quoted(key)} is not a field.`, `Write it as '${name}'.`);
    if (Object.hasOwn(UNPRICED_FIELDS, name) && !UNPRICED_FIELDS[name]?.includes(value)) return unpriced(quoted(key));
    if (FOREIGN_FIELDS.includes(name)) return notYours(quoted(key));
  }
  return listAt(json.modalities).some((each) => each !== 'text') ? unpriced("'modalities'") : undefined;
}

/** The provider looks an item of the Responses API up by its id, unless it is of a kind that carries all of itself. */
function isReference({ id, type = 'message', content, call_id: callId, encrypted_content: sealed }: Json): boolean {
  const isWhole =
    type === 'message'
      ? (typeof content === 'string' || Array.isArray(content)) && content.length > 0
      : type === 'reasoning' || type === 'compaction'
        ? sealed
        : type === 'additional_tools' || (callId && typeof type === 'string' && CALLERS_ITEM.test(type));
  return typeof id === 'string' && !isWhole;
}

export function inspect(json: Json): Findings {
  const found: Findings = {
    usual: 0,
    likely: 0,
    most: FRAMING_TOKENS,
    searches: 0,
    caches: 'no',
    references: [],
    refusal: refusedField(json),
  };

  function add({ likely, most, usual = (likely * 3) / 4 }: { usual?: number; likely: number; most: number }): void {
    found.usual += usual;
    found.likely += likely;
    found.most += most;
  }

  function refuse(refusal: () => Refusal): void {
    found.refusal ??= refusal();
  }

  function tool({ type: given, max_uses: uses, environment }: Json): void {
    const type = typeof (given ?? '') === 'string' ? ((given as string | undefined) ?? 'custom') : '?';
    const searches = /^web_search(_\w+)?$/.test(type);
    if (searches)
      found.searches += typeof uses === 'number' && uses >= 1 ? Math.min(Math.ceil(uses), 1000) : USUAL_SEARCHES;
    if (searches || FETCHING_TOOL.test(type)) add(TOKENS.findings);
    else if (!PLAIN_TOOL.test(type) && !(type === 'shell' && (objectAt(environment).type ?? 'local') === 'local'))
      refuse(() => unpriced(`The tool ${quoted(type)}`));
  }

  /** Whether it is a picture or a file, whose bytes say little of its tokens. */
  function isMedia({
    type,
    source,
    role,
    audio,
    file,
    file_data: inline = objectAt(file).file_data ?? objectAt(source).data,
  }: Json): boolean {
    if (typeof type === 'string' && /^(input_audio|audio_url|video_url|input_video)$/.test(type))
      refuse(() => unpriced('Audio or video'));
    if (role === 'assistant' && audio) refuse(() => notYours("'audio'"));
    const isText = ['text', 'content'].includes(objectAt(source).type as string);
    const kind = ['image', 'image_url', 'input_image', 'computer_screenshot'].includes(type as string)
      ? 'image'
      : ['document', 'file', 'input_file'].includes(type as string) && !isText
        ? 'document'
        : undefined;
    if (kind === 'document' && typeof inline === 'string') {
      const { likely, most } = TOKENS.document;
      add({ ...TOKENS.document, likely: Math.min(most, Math.max(likely, inline.length / CHARACTERS_A_TOKEN)) });
    } else if (kind) add(TOKENS[kind === 'document' ? 'linkedDocument' : kind]);
    return kind !== undefined;
  }

  function walk(value: unknown, key: string, { opaque, media }: { opaque: boolean; media: boolean }): void {
    if (typeof value === 'string') {
      const isPayload = media && (key === 'data' || key === 'file_data' || value.startsWith('data:'));
      const bytes = isPayload ? 0 : Buffer.byteLength(value);
      add({ likely: bytes / 3, most: bytes });
    } else if (Array.isArray(value)) {
      for (const item of value) {
        if (key === 'tools' && !opaque) tool(objectAt(item));
        walk(item, key === 'tools' ? '' : key, { opaque, media });
      }
    } else if (isObject(value)) {
      // Anthropic's messages can add tools of any kind as they go.
      if (!opaque && value.type === 'tool_definition') tool(objectAt(value.definition));
      const inMedia = !opaque && (isMedia(value) || media);
      for (const [name, inner] of Object.entries(value)) {
        add({ likely: 1, most: name.length + 4 });
        if (!opaque && inner !== null) member(name, inner);
        const isData =
          OPAQUE.test(name) || (name === 'input' && typeof value.type === 'string' && value.type.endsWith('tool_use'));
        walk(inner, name, {
          opaque: opaque || (isData && !(value === json && (name === 'parameters' || name === 'input'))),
          media: inMedia,
        });
      }
    } else add({ likely: 1, most: 8 });
  }

  function member(name: string, value: unknown): void {
    if (FOREIGN_KEYS.test(name)) refuse(() => notYours(quoted(name)));
    if (OWNED_KEYS.test(name)) found.references.push(typeof value === 'string' ? value : '');
    if (name !== 'cache_control' && name !== 'prompt_cache_options') return;
    const isLong = /h$/.test(`${typeof objectAt(value).ttl === 'string' ? objectAt(value).ttl : ''}`);
    found.caches = isLong || found.caches === 'long' ? 'long' : 'short';
  }

  walk(json, '', { opaque: false, media: false });
  for (const item of listAt(json.input))
    if (isObject(item) && isReference(item)) found.references.push(item.id as string);
  return { ...found, usual: Math.ceil(found.usual), likely: Math.ceil(found.likely) };
}
