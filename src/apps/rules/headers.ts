import { contentLines, quoted } from '../../lib/text.js';
import { startTurn } from '../../lib/turn.js';
import { compileGlob, type Glob, matchGlob } from './pattern.js';

const MAX_PATTERN_LENGTH = 500;
const MAX_BLOCK_BYTES = 16_000;
/** Patterns that need a search along the path cost more for each request than prefixes, suffixes and exact paths. */
const MAX_SEARCHING_PATTERNS = 100;
/** Each is tried at every place in the path where the `*` before it could end. */
const MAX_SEARCHED_PLACEHOLDERS = 4;
/** All of them can end up in one response. */
const MAX_NAMES = 200;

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
  /** An exact path beats any pattern; otherwise the pattern with more literal text wins. */
  specificity: number;
  headers: Map<string, string>;
}

export interface ParsedHeaders {
  /** Least specific first. */
  rules: HeaderRule[];
  problems: string[];
  /** The file asks for a password, which the edge would not enforce. */
  wantsPassword: boolean;
}

/** The headers under one path. */
interface Block {
  headers: Map<string, string>;
  bytes: number;
}

function specificityOf(glob: Glob): number {
  const literals = glob.flat();
  return literals.length === 1 ? Number.MAX_SAFE_INTEGER : literals.join('').length;
}

function searches(glob: Glob): boolean {
  return glob.length > 2 || (glob.length === 2 && glob[1]?.length !== 1);
}

/** `names` has every header of the file so far. */
function addHeader(block: Block, line: string, names: Set<string>): void {
  const [, given, value = ''] = /^([\w!#$%&'*+.^`|~-]+)\s*:\s*(.*)$/s.exec(line) ?? [];
  if (!given) throw new Error("it is neither a path nor 'Name: value'. A header's whole value must be on one line");
  const name = given.toLowerCase();
  if (NOT_SETTABLE.has(name) || name === '__proto__') throw new Error(`${quoted(given)} cannot be set`);
  if (!/^[\t\x20-\x7e]+$/.test(value)) throw new Error('a value must be printable ASCII, on the same line as its name');
  if (block.bytes + line.length > MAX_BLOCK_BYTES) throw new Error('one path may have 16 KB of headers');
  if (!names.has(name) && names.size >= MAX_NAMES) throw new Error(`a site may set ${MAX_NAMES} different headers`);
  names.add(name);
  block.bytes += line.length;
  const { headers } = block;
  const earlier = SINGLE_VALUED.has(name) ? undefined : headers.get(name);
  headers.set(name, earlier ? `${earlier}, ${value}` : value);
}

/** Reads Netlify's `_headers` format. A bad line is reported, and the rest are kept. It stops one past `most` paths and bad lines. */
export async function parseHeaders(text: string, most = Number.POSITIVE_INFINITY): Promise<ParsedHeaders> {
  const parsed: ParsedHeaders = { rules: [], problems: [], wantsPassword: false };
  const [names, turn] = [new Set<string>(), startTurn()];
  let block: Block | undefined;
  let searching = 0;
  for (const { number, text: line } of contentLines(text)) {
    if (parsed.rules.length + parsed.problems.length > most) break;
    if (turn.isOver()) await turn.next();
    try {
      if (/^(\/|https?:\/\/)/i.test(line)) {
        // If this path is refused, its headers must not land on the one before.
        block = { headers: new Map(), bytes: 0 };
        if (!line.startsWith('/')) throw new Error('give a path, not a full URL; its headers are ignored too');
        if (line.length > MAX_PATTERN_LENGTH) throw new Error(`a path may have ${MAX_PATTERN_LENGTH} characters`);
        const glob = compileGlob(line.replace(/\s#.*/s, '').trim());
        if (glob.slice(1).some((piece) => piece.length - 1 > MAX_SEARCHED_PLACEHOLDERS))
          throw new Error(`a '*' may have ${MAX_SEARCHED_PLACEHOLDERS} placeholders after it`);
        if (searches(glob) && ++searching > MAX_SEARCHING_PATTERNS) {
          throw new Error(`only ${MAX_SEARCHING_PATTERNS} paths may have another wildcard after a '*'`);
        }
        parsed.rules.push({ glob, specificity: specificityOf(glob), headers: block.headers });
      } else if (/^basic-auth\s*:/i.test(line)) parsed.wantsPassword = true;
      else if (block) addHeader(block, line, names);
      else throw new Error("a path such as '/*' must come first");
    } catch (error) {
      parsed.problems.push(`_headers line ${number} is ignored: ${(error as Error).message}.`);
    }
  }
  parsed.rules.sort((a, b) => a.specificity - b.specificity);
  return parsed;
}

/** Each header gets one value: that of the most specific rule that sets it, and among equals the last. */
export async function headersFor(rules: HeaderRule[], segments: string[]): Promise<Record<string, string>> {
  const path = `/${segments.join('/')}`.toLowerCase();
  const chosen: Record<string, string> = {};
  const [asFolder, turn] = [`${path}/`, startTurn()];
  for (const { glob, headers } of rules) {
    if (turn.isOver()) await turn.next();
    if (!matchGlob(glob, path) && !matchGlob(glob, asFolder)) continue;
    for (const [name, value] of headers) chosen[name] = value;
  }
  return chosen;
}
