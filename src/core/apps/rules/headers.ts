import { startTimeSlice } from '../../../lib/async/time-slice.js';
import { contentLines, quoted } from '../../../lib/text/strings.js';
import { compileGlob, type Glob, matchGlob } from './path-pattern.js';

const MAX_PATTERN_LENGTH = 500;
const MAX_BLOCK_BYTES = 16_000;
/**
 * The most patterns that may have another wildcard after a `*`. Matching one means searching along the path, which
 * costs more per request than checking a prefix, a suffix or an exact path.
 */
const MAX_SEARCHING_PATTERNS = 100;
/**
 * The most `:name` placeholders that may follow one `*`. They are costly, because each is tried at every position where
 * the `*` could end.
 */
const MAX_SEARCHED_PLACEHOLDERS = 4;
/** Limits the distinct header names in a file, since all of them can end up in one response. */
const MAX_HEADER_NAMES = 200;

/**
 * Headers that a site may not set. Berth manages most of them itself. The rest could affect other sites, for example by
 * setting or clearing cookies for the whole domain.
 */
const NOT_SETTABLE = new Set(
  `accept-ranges age allow alt-svc clear-site-data connection content-encoding content-length content-range date etag
   http2-settings keep-alive location proxy-connection server set-cookie te trailer transfer-encoding upgrade`.split(
    /\s+/,
  ),
);

/** Headers that cannot hold a list. Repeating one replaces the earlier value. */
const SINGLE_VALUED = new Set(['content-type', 'content-disposition', 'expires', 'last-modified', 'x-frame-options']);

export interface HeaderRule {
  glob: Glob;
  /**
   * Decides between rules that set the same header: the highest value wins. An exact path has the highest. For a
   * pattern, it is the length of the literal text.
   */
  specificity: number;
  headers: Map<string, string>;
}

export interface ParsedHeaders {
  /** Least specific first. */
  rules: HeaderRule[];
  problems: string[];
  /** True if the file has a `Basic-Auth` line, which the edge does not enforce. */
  wantsPassword: boolean;
}

/** The headers listed under one path in a `_headers` file. */
interface HeaderBlock {
  headers: Map<string, string>;
  bytes: number;
}

function specificityOf(glob: Glob): number {
  const literals = glob.flat();
  return literals.length === 1 ? Number.MAX_SAFE_INTEGER : literals.join('').length;
}

function needsSearch(glob: Glob): boolean {
  return glob.length > 2 || (glob.length === 2 && glob[1]?.length !== 1);
}

/** Parses one header line into `block`. `names` holds every header name seen in the file so far. */
function addHeader(block: HeaderBlock, line: string, names: Set<string>): void {
  const [, rawName, value = ''] = /^([\w!#$%&'*+.^`|~-]+)\s*:\s*(.*)$/s.exec(line) ?? [];
  if (!rawName) throw new Error("it is neither a path nor 'Name: value'. A header's whole value must be on one line");
  const name = rawName.toLowerCase();
  if (NOT_SETTABLE.has(name) || name === '__proto__') throw new Error(`${quoted(rawName)} cannot be set`);
  if (!/^[\t\x20-\x7e]+$/.test(value)) throw new Error('a value must be printable ASCII, on the same line as its name');
  if (block.bytes + line.length > MAX_BLOCK_BYTES) throw new Error('one path may have 16 KB of headers');
  if (!names.has(name) && names.size >= MAX_HEADER_NAMES)
    throw new Error(`a site may set ${MAX_HEADER_NAMES} different headers`);
  names.add(name);
  block.bytes += line.length;
  const { headers } = block;
  const earlier = SINGLE_VALUED.has(name) ? undefined : headers.get(name);
  headers.set(name, earlier ? `${earlier}, ${value}` : value);
}

/**
 * Parses Netlify's `_headers` format. Bad lines are reported and skipped. Parsing stops once the paths and bad lines
 * together exceed `maxEntries`.
 */
export async function parseHeaders(text: string, maxEntries = Number.POSITIVE_INFINITY): Promise<ParsedHeaders> {
  const parsed: ParsedHeaders = { rules: [], problems: [], wantsPassword: false };
  const [names, timeSlice] = [new Set<string>(), startTimeSlice()];
  let block: HeaderBlock | undefined;
  let searchingPatterns = 0;
  for (const { number, text: line } of contentLines(text)) {
    if (parsed.rules.length + parsed.problems.length > maxEntries) break;
    if (timeSlice.isOver()) await timeSlice.next();
    try {
      if (/^(\/|https?:\/\/)/i.test(line)) {
        // Start the block before validating, so that the headers of a refused path are not added to the previous path.
        block = { headers: new Map(), bytes: 0 };
        if (!line.startsWith('/')) throw new Error('give a path, not a full URL; its headers are ignored too');
        if (line.length > MAX_PATTERN_LENGTH) throw new Error(`a path may have ${MAX_PATTERN_LENGTH} characters`);
        const glob = compileGlob(line.replace(/\s#.*/s, '').trim());
        if (glob.slice(1).some((piece) => piece.length - 1 > MAX_SEARCHED_PLACEHOLDERS))
          throw new Error(`a '*' may have ${MAX_SEARCHED_PLACEHOLDERS} placeholders after it`);
        if (needsSearch(glob) && ++searchingPatterns > MAX_SEARCHING_PATTERNS) {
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

/**
 * Returns the custom headers for a path. For each header the most specific rule wins, and the last rule breaks a tie.
 */
export async function headersFor(rules: HeaderRule[], segments: string[]): Promise<Record<string, string>> {
  const path = `/${segments.join('/')}`.toLowerCase();
  const chosen: Record<string, string> = {};
  const [asFolder, timeSlice] = [`${path}/`, startTimeSlice()];
  for (const { glob, headers } of rules) {
    if (timeSlice.isOver()) await timeSlice.next();
    if (!matchGlob(glob, path) && !matchGlob(glob, asFolder)) continue;
    for (const [name, value] of headers) chosen[name] = value;
  }
  return chosen;
}
