import { startTimeSlice } from '../../../lib/async/time-slice.js';
import { contentLines, quoted } from '../../../lib/text/strings.js';
import { decodeLeniently, decodePathSegments, matchSegments, placeholderName } from './path-pattern.js';

const REDIRECT_STATUSES = [301, 302, 303, 307, 308];
const REWRITE_STATUSES = [200, 401, 403, 404, 410, 451];
const MAX_LINE_LENGTH = 2000;
/** Limits the placeholders in a destination, since each can expand to a whole URL. */
const MAX_PLACEHOLDERS = 20;
const FULL_URL = /^https?:\/\//i;

export interface RedirectRule {
  /** The host name that the request must have. Set only if the rule's source was written as a full URL. */
  host?: string;
  from: string[];
  query: [name: string, expected: string][];
  to: string;
  status: number;
  /** True if the rule applies even when a file exists at the requested path. It is written as `!` after the status. */
  force: boolean;
  languages?: string[];
  cookies?: string[];
}

export interface RuleRequest {
  host: string;
  segments: string[];
  trailingSlash: boolean;
  query: string;
  acceptLanguage: string;
  cookie: string;
}

export function isRedirect(status: number): boolean {
  return REDIRECT_STATUSES.includes(status);
}

function parseCondition(rule: RedirectRule, word: string): void {
  const [, name = '', values = ''] = /^(\w+)=(.+)$/.exec(word) ?? [];
  if (/^language$/i.test(name)) rule.languages = values.toLowerCase().split(',');
  else if (/^cookie$/i.test(name)) rule.cookies = values.split(',');
  else if (name) throw new Error(`the condition ${quoted(name)} is not supported (Language and Cookie are)`);
  else throw new Error(`${quoted(word)} is neither a status nor a condition`);
}

function parseRule(line: string): RedirectRule {
  if (line.length > MAX_LINE_LENGTH) throw new Error(`it is longer than ${MAX_LINE_LENGTH} characters`);
  const [source = '', ...words] = line.replace(/\s#.*/s, '').trim().split(/\s+/);
  const isTarget = (word: string): boolean => word.startsWith('/') || FULL_URL.test(word);
  if (!isTarget(source)) throw new Error("it must start with a path, as in '/old /new 301'");
  const [, host, path = source] = /^https?:\/\/([^/:]*)[^/]*(.*)$/i.exec(source) ?? [];
  if (path.slice(0, -1).includes('*')) throw new Error("'*' works only at the end of a path");
  if (path.includes('?')) throw new Error("match a query after a space, as in '/store id=:id /item/:id'");

  const from = decodePathSegments(path);
  if (from.some((segment) => segment.startsWith(':') && !placeholderName(segment))) {
    throw new Error("a placeholder must be a whole segment, as in '/posts/:name'");
  }

  const at = words.findIndex(isTarget);
  const to = words[at];
  if (!to) throw new Error("it needs a destination that starts with '/' or 'https://'");
  const query = words.slice(0, at).map((word): [string, string] => {
    const [, name, expected] = /^([^=]+)=(.*)$/.exec(word) ?? [];
    if (!name) throw new Error(`${quoted(word)} is not a query parameter; write a space in a path as %20`);
    return [decodeLeniently(name), decodeLeniently(expected ?? '')];
  });

  const [, digits, force] = /^(\d+)(!)?$/.exec(words[at + 1] ?? '') ?? [];
  const status = Number(digits ?? 301);
  if (!isRedirect(status) && !REWRITE_STATUSES.includes(status))
    throw new Error(`the status ${digits} is not supported`);
  if (!isRedirect(status) && (FULL_URL.test(to) || to.startsWith('//'))) {
    throw new Error('proxying to another server is not supported; redirect with 302 instead');
  }
  const rule: RedirectRule = { host: host?.toLowerCase(), from, query, to, status, force: !!force };
  const captured = [...rule.from, ...query.map(([, expected]) => expected), ...(path.endsWith('*') ? [':splat'] : [])];
  if ((to.match(/:[a-z_]/gi)?.length ?? 0) > MAX_PLACEHOLDERS)
    throw new Error(`a destination may have ${MAX_PLACEHOLDERS} placeholders`);
  const unknown = to.match(/(?<=[/=]):[a-z_]\w*/gi)?.find((placeholder) => !captured.includes(placeholder));
  if (unknown) throw new Error(`the destination uses ${quoted(unknown)}, which the source does not capture`);
  for (const word of words.slice(at + (digits ? 2 : 1))) parseCondition(rule, word);
  return rule;
}

function hasRoleCondition(line: string): boolean {
  return /\srole=/i.test(line.split(/\s#/, 1)[0]?.split(/\s\d{3}!?(?=\s)/, 2)[1] ?? '');
}

export interface ParsedRedirects {
  rules: RedirectRule[];
  problems: string[];
  /** True if a rule has a `Role` condition, which the edge does not enforce. */
  wantsRole: boolean;
}

/**
 * Parses Netlify's `_redirects` format. Bad lines are reported and skipped. Parsing stops once the rules and bad lines
 * together exceed `maxEntries`.
 */
export async function parseRedirects(text: string, maxEntries = Number.POSITIVE_INFINITY): Promise<ParsedRedirects> {
  const parsed: ParsedRedirects = { rules: [], problems: [], wantsRole: false };
  const timeSlice = startTimeSlice();
  for (const line of contentLines(text)) {
    if (parsed.rules.length + parsed.problems.length > maxEntries) break;
    if (timeSlice.isOver()) await timeSlice.next();
    parsed.wantsRole ||= hasRoleCondition(line.text);
    try {
      parsed.rules.push(parseRule(line.text));
    } catch (error) {
      parsed.problems.push(`_redirects line ${line.number} is ignored: ${(error as Error).message}.`);
    }
  }
  return parsed;
}

/**
 * The parts of a request that rule conditions test. They are parsed once per request, since a site can have thousands
 * of rules.
 */
interface RequestTraits {
  language: string;
  cookies: Set<string>;
  parameters: Map<string, string>;
}

function parseTraits({ acceptLanguage, cookie, query }: RuleRequest): RequestTraits {
  return {
    language: acceptLanguage.split(/[,;]/, 1)[0]?.trim().toLowerCase() ?? '',
    cookies: new Set(cookie.split(';').map((pair) => pair.split('=', 1)[0]?.trim() ?? '')),
    // A Map keeps the last value for a key, so reverse the list to make the first value of a repeated parameter win.
    parameters: new Map([...new URLSearchParams(query)].reverse()),
  };
}

/**
 * Tests a rule's language, cookie and query conditions. If a rule lists query parameters, the request must have all of
 * them and no others.
 */
function conditionsHold({ languages, cookies, query }: RedirectRule, traits: RequestTraits): boolean {
  const { language, parameters } = traits;
  const parameterMatches = ([key, expected]: [string, string]): boolean =>
    placeholderName(expected) ? parameters.has(key) : parameters.get(key) === expected;
  return (
    (!languages || languages.some((each) => language === each || language.startsWith(`${each}-`))) &&
    (!cookies || cookies.some((name) => traits.cookies.has(name))) &&
    (query.length === 0 || (query.length === parameters.size && query.every(parameterMatches)))
  );
}

/**
 * Returns a function that tests a rule against `request`. That function returns the rule's percent-encoded destination,
 * or undefined if the rule does not match.
 */
export function createRuleMatcher(request: RuleRequest): (rule: RedirectRule) => string | undefined {
  let traits: RequestTraits | undefined;
  return (rule) => {
    if (rule.host !== undefined && rule.host !== request.host) return undefined;
    if (rule.languages || rule.cookies || rule.query.length > 0) {
      traits ??= parseTraits(request);
      if (!conditionsHold(rule, traits)) return undefined;
    }
    const captured = matchSegments(rule.from, request.segments);
    if (!captured) return undefined;
    for (const [key, expected] of rule.query) {
      const name = placeholderName(expected);
      if (name) captured.set(name, traits?.parameters.get(key) ?? '');
    }
    return expandDestination(rule, request, captured);
  };
}

function expandDestination(rule: RedirectRule, request: RuleRequest, captured: Map<string, string>): string {
  const filled = rule.to.replace(/:([a-z_]\w*)/gi, (whole, name: string, at: number) => {
    const value = captured.get(name);
    if (value === undefined) return whole;
    if (name !== 'splat') return encodeURIComponent(value);
    const slash = value && request.trailingSlash && at + whole.length === rule.to.length ? '/' : '';
    return value.split('/').map(encodeURIComponent).join('/') + slash;
  });
  // Collapse leading slashes. Otherwise text captured from the visitor's URL could turn a local path into
  // '//another.host', which is an open redirect.
  const local = rule.to.startsWith('//') ? filled : filled.replace(/^\/+/, '/');
  const target = local.replace(/[^\x21-\x7e]+|\\/gu, (text) => encodeURIComponent(Buffer.from(text).toString()));
  if (!request.query || rule.query.length > 0 || target.includes('?')) return target;
  return target.replace(/#|$/, (hash) => `?${request.query}${hash}`);
}
