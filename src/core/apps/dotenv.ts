import { BerthError } from '../../lib/errors.js';
import { decodeUnicode } from '../../lib/text/strings.js';

const BLANK = /[ \t]*(#.*)?(\n|$)/y;
const KEY = /[ \t]*(?:export[ \t]+)?([A-Za-z_]\w*)[ \t]*=/y;
const QUOTED = /[ \t]*("(?:[^"\\]|\\[\s\S])*"|'[^']*'|`[^`]*`)/y;
const BARE = /[^\n]*/y;
const ESCAPES: Record<string, string> = { n: '\n', r: '\r', t: '\t', '"': '"', '\\': '\\', $: '$' };

/**
 * Parses a .env file, without expanding variables. An error gives the line number but never the line's text, which may
 * be a secret.
 */
export function parseDotenv(bytes: Buffer): Map<string, string> {
  const text = decodeUnicode(bytes, 'The file')
    .replace(/\r\n?/g, '\n')
    .replace(/(?<=^|\n)\ufeff/g, '');
  const variables = new Map<string, string>();
  let position = 0;

  function consume(pattern: RegExp): RegExpExecArray | undefined {
    pattern.lastIndex = position;
    const match = pattern.exec(text) ?? undefined;
    if (match) position = pattern.lastIndex;
    return match;
  }

  function refuse(problem: string, fix: string): never {
    const message = `Line ${text.slice(0, position).split('\n').length} ${problem}. Nothing was changed.`;
    throw new BerthError({ code: 'bad_env', message, fix });
  }

  function readValue(): string {
    const [, quotedValue] = consume(QUOTED) ?? [];
    if (quotedValue === undefined) {
      const bare = (consume(BARE)?.[0] ?? '').split(/[ \t]#/, 1)[0]?.trim() ?? '';
      return /^["'`]/.test(bare) ? refuse('opens a quote that is never closed', 'Close it.') : bare;
    }
    if (!consume(BLANK)) refuse('has text after its closing quote', 'Put the whole value in one pair of quotes.');
    const inside = quotedValue.slice(1, -1);
    return quotedValue[0] === '"'
      ? inside.replace(/\\(.)/g, (whole, letter: string) => ESCAPES[letter] ?? whole)
      : inside;
  }

  while (position < text.length) {
    if (consume(BLANK)) continue;
    const name =
      consume(KEY)?.[1] ?? refuse('is not KEY=VALUE', 'Put a multi-line value in quotes, and start a comment with #.');
    variables.set(name, readValue());
  }
  return variables;
}
