import { BerthError } from '../../lib/errors.js';

/**
 * This file reads and edits systemd's EnvironmentFile syntax, which differs from both a shell's and .env's: a # after a
 * value is part of the value, nothing is expanded, and quotes count only at the start of a value or directly after
 * other quotes. This first pattern matches a blank line or a comment.
 */
const BLANK_OR_COMMENT_LINE = /[ \t\r]*(?:[#;][^\n]*)?(?:\n|$)/y;
const QUOTED = String.raw`[ \t]*(?:'[^']*'|"(?:[^"\\]|\\[^])*")`;
const ASSIGNMENT = new RegExp(
  String.raw`[ \t]*([A-Za-z_]\w*)[ \t]*=((?:${QUOTED})*)[ \t]*((?:[^\\\n]|\\[^])*)(?:\n|$)`,
  'y',
);

interface Entry {
  /** The entry's original text, including its line ending. */
  text: string;
  name?: string;
  value?: string;
}

function unquote(quoted: string, bare: string): string {
  const escaped = (_: string, character: string): string => (character === '\n' ? '' : character);
  const pieces = (quoted.match(new RegExp(QUOTED, 'g')) ?? []).map((piece) => {
    const inside = piece.trimStart().slice(1, -1);
    return piece.endsWith("'") ? inside : inside.replace(/\\(["\\`$\n])/g, escaped);
  });
  return pieces.join('') + bare.replace(/(?<!\\)[ \t\r]+$/, '').replace(/\\(.)/gs, escaped);
}

function parseEntries(text: string, file: string): Entry[] {
  const found: Entry[] = [];
  for (let at = 0; at < text.length; at += found.at(-1)?.text.length ?? 0) {
    BLANK_OR_COMMENT_LINE.lastIndex = at;
    ASSIGNMENT.lastIndex = at;
    const [whole, name, quoted = '', bare = ''] = BLANK_OR_COMMENT_LINE.exec(text) ?? ASSIGNMENT.exec(text) ?? [];
    // Reject a malformed line, because systemd would skip it and copy it to the journal. The line may contain a secret,
    // so report only its number.
    if (whole === undefined || /^["']/.test(bare)) {
      throw new BerthError({
        code: 'bad_setting',
        message: `Line ${text.slice(0, at).split('\n').length} of ${file} is not NAME=VALUE.`,
        fix: "Fix it: close its quotes, leave out 'export', and start a comment with #.",
      });
    }
    found.push({ text: whole, name, value: unquote(quoted, bare) });
  }
  return found;
}

/** Returns the variables that systemd would read from `text`. `file` is used only in error messages. */
export function parseEnvFile(text: string, file: string): Record<string, string> {
  return Object.fromEntries(parseEntries(text, file).flatMap(({ name, value = '' }) => (name ? [[name, value]] : [])));
}

function formatAssignment(name: string, value: string): string {
  return `${name}=${/^[\w.,:/@+=-]*$/.test(value) ? value : `"${value.replace(/["\\`$]/g, '\\$&')}"`}\n`;
}

/** Updates variables in place, or appends them, and leaves the rest of the file unchanged. */
export function editEnvFile(text: string, file: string, changes: Record<string, string>): string {
  const all = parseEntries(text === '' || text.endsWith('\n') ? text : `${text}\n`, file);
  for (const [name, value] of Object.entries(changes)) {
    // If a name appears twice, edit the last assignment, because that is the one that systemd uses.
    const entry = all.filter((each) => each.name === name).at(-1);
    if (!entry) all.push({ text: formatAssignment(name, value) });
    else if (entry.value !== value) entry.text = formatAssignment(name, value);
  }
  return all.map((entry) => entry.text).join('');
}
