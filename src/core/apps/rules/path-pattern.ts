/**
 * Splits a path into decoded segments. Empty segments are dropped, so a trailing or doubled slash makes no difference.
 */
export function decodePathSegments(path: string): string[] {
  return path.split('/').filter(Boolean).map(decodeLeniently);
}

/**
 * Percent-decodes text, or returns it unchanged if it is malformed. Rule files may contain encoded paths such as
 * `/a%20b` as well as literal ones such as `/100%`.
 */
export function decodeLeniently(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

export function placeholderName(segment: string): string | undefined {
  return /^:([a-z_]\w*)$/i.exec(segment)?.[1];
}

/**
 * Matches a path against a `_redirects` pattern. Returns the captured values, or undefined if there is no match.
 * `:name` captures one segment, and a final `*` captures the rest as `splat`. Patterns are never compiled to regular
 * expressions, because a tenant could write one that takes too long to match.
 */
export function matchSegments(pattern: string[], path: string[]): Map<string, string> | undefined {
  let captured: Map<string, string> | undefined;
  for (const [index, patternSegment] of pattern.entries()) {
    const segment = path[index];
    if (patternSegment.endsWith('*')) {
      const stem = patternSegment.slice(0, -1);
      // Join only as many segments as could match, so that a long path is cheap to reject.
      if (
        !path
          .slice(index, index + patternSegment.length)
          .join('/')
          .startsWith(stem)
      )
        return undefined;
      return (captured ?? new Map()).set('splat', path.slice(index).join('/').slice(stem.length));
    }
    const name = patternSegment.startsWith(':') ? placeholderName(patternSegment) : undefined;
    if (segment === undefined || (!name && segment !== patternSegment)) return undefined;
    if (name) captured = (captured ?? new Map()).set(name, segment);
  }
  return path.length === pattern.length ? (captured ?? new Map()) : undefined;
}

/**
 * Matches one piece of a `Glob` against `path` at index `start`. Returns the index where the match ends, or -1 if there
 * is no match. A piece is a list of literal strings, with a one-segment placeholder between each pair.
 */
function matchPieceAt(piece: string[], path: string, start: number): number {
  let at = start;
  for (const [index, literal] of piece.entries()) {
    if (index > 0) {
      const end = path.indexOf('/', at);
      if (end === at || at === path.length) return -1;
      at = end < 0 ? path.length : end;
    }
    if (!path.startsWith(literal, at)) return -1;
    at += literal.length;
  }
  return at;
}

/**
 * A compiled `_headers` pattern. The pattern is split into pieces at each `*`, and each piece is split at its
 * placeholders. For example, `/a/:id/*.js` becomes `[['/a/', '/'], ['.js']]`.
 */
export type Glob = string[][];

export function compileGlob(pattern: string): Glob {
  const marked = decodePathSegments(pattern.toLowerCase()).map((segment) =>
    placeholderName(segment) ? '\0' : segment,
  );
  return `/${marked.join('/')}`.split('*').map((piece) => piece.split('\0'));
}

/**
 * Tests a path against a `_headers` pattern, where `*` matches anything, slashes included. Each piece between two `*`s
 * is matched at the earliest possible position, so there is no backtracking.
 */
export function matchGlob(glob: Glob, path: string): boolean {
  let at = 0;
  for (const [index, piece] of glob.entries()) {
    const last = index === glob.length - 1;
    const fits = (end: number): boolean => (last ? end === path.length : end >= 0);
    if (last && index > 0 && piece.length === 1) {
      const tail = piece[0] ?? '';
      return path.length - tail.length >= at && path.endsWith(tail);
    }
    let end = matchPieceAt(piece, path, at);
    while (!fits(end) && index > 0) {
      at = at < path.length ? path.indexOf(piece[0] ?? '', at + 1) : -1;
      if (at < 0) return false;
      end = matchPieceAt(piece, path, at);
    }
    if (!fits(end)) return false;
    at = end;
  }
  return true;
}
