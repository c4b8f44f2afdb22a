import { contentLines, quoted } from '../../lib/text.js';
import { compileGlob, type Glob, matchGlob } from './pattern.js';

const MAX_PATTERN_LENGTH = 500;
const MAX_BLOCK_BYTES = 16_000;
/** Patterns that need a search along the path cost more for each request than prefixes, suffixes and exact paths. */
const MAX_SEARCHING_PATTERNS = 100;

/** The edge's own business, and those that would reach past this site: cookies can be set or cleared for the whole domain. */
const NOT_SETTABLE = new Set(
  `accept-ranges age allow alt-svc clear-site-data connection content-encoding content-length content-range date etag
   http2-settings keep-alive location proxy-connection server set-cookie te trailer transfer-encoding upgrade`.split(
    /\s+/,
  ),
);

/** A repeat of one of these replaces the earlier value, because a list of them means nothing. */
const SINGLE_VALUED = new Set(['content-type', 'content-disposition', 'expires', 'last-modified', 'x-frame-options']);

export interface HeaderRule {
  glob: Glob;
  headers: Map<string, string>;
}

export interface ParsedHeaders {
  /** Least specific first. */
  rules: HeaderRule[];
  problems: string[];
  /** The file asks for a password, which the edge would not enforce. */
  wantsPassword: boolean;
}

/** An exact path beats any pattern; otherwise the pattern with more literal text wins. */
function specificity({ glob }: HeaderRule): number {
  const literals = glob.flat();
  return literals.length === 1 ? Number.MAX_SAFE_INTEGER : literals.join('').length;
}

function searches(glob: Glob): boolean {
  return glob.length > 2 || (glob.length === 2 && glob[1]?.length !== 1);
}

function addHeader(headers: Map<string, string>, line: string): void {
  const [, given, value = ''] = /^([\w!#$%&'*+.^`|~-]+)\s*:\s*(.*)$/s.exec(line) ?? [];
  if (!given) throw new Error("it is neither a path nor 'Name: value'. A header's whole value must be on one line");
  const name = given.toLowerCase();
  if (NOT_SETTABLE.has(name) || name === '__proto__') throw new Error(`${quoted(given)} cannot be set`);
  if (!/^[\t\x20-\x7e]+$/.test(value)) throw new Error('a value must be printable ASCII, on the same line as its name');
  if ([...headers].join().length + line.length > MAX_BLOCK_BYTES) throw new Error('one path may have 16 KB of headers');
  const earlier = SINGLE_VALUED.has(name) ? undefined : headers.get(name);
  headers.set(name, earlier ? `${earlier}, ${value}` : value);
}

/** Reads Netlify's `_headers` format. A bad line is reported, and the rest are kept. */
export function parseHeaders(text: string): ParsedHeaders {
  const parsed: ParsedHeaders = { rules: [], problems: [], wantsPassword: false };
  let headers: Map<string, string> | undefined;
  let searching = 0;
  for (const { number, text: line } of contentLines(text)) {
    try {
      if (/^(\/|https?:\/\/)/i.test(line)) {
        // If this path is refused, its headers must not land on the one before.
        headers = new Map();
        if (!line.startsWith('/')) throw new Error('give a path, not a full URL; its headers are ignored too');
        if (line.length > MAX_PATTERN_LENGTH) throw new Error(`a path may have ${MAX_PATTERN_LENGTH} characters`);
        const glob = compileGlob(line.replace(/\s#.*/s, '').trim());
        if (searches(glob) && ++searching > MAX_SEARCHING_PATTERNS) {
          throw new Error(`only ${MAX_SEARCHING_PATTERNS} paths may have another wildcard after a '*'`);
        }
        parsed.rules.push({ glob, headers });
      } else if (/^basic-auth\s*:/i.test(line)) parsed.wantsPassword = true;
      else if (headers) addHeader(headers, line);
      else throw new Error("a path such as '/*' must come first");
    } catch (error) {
      parsed.problems.push(`_headers line ${number} is ignored: ${(error as Error).message}.`);
    }
  }
  parsed.rules.sort((a, b) => specificity(a) - specificity(b));
  return parsed;
}

/** Each header gets one value: that of the most specific rule that sets it, and among equals the last. */
export function headersFor(rules: HeaderRule[], segments: string[]): Record<string, string> {
  const path = `/${segments.join('/')}`.toLowerCase();
  const chosen: Record<string, string> = {};
  for (const { glob, headers } of rules) {
    if (!matchGlob(glob, path) && !matchGlob(glob, `${path}/`)) continue;
    for (const [name, value] of headers) chosen[name] = value;
  }
  return chosen;
}
