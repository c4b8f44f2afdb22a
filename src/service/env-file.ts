import { BerthError } from '../lib/errors.js';

/*
 * The syntax of systemd's EnvironmentFile, which is neither a shell's nor that of .env: a # after a value is part of it,
 * nothing is expanded, and quotes count only at the start of a value or straight after other quotes.
 */
const IGNORED = /[ \t\r]*(?:[#;][^\n]*)?(?:\n|$)/y;
const QUOTED = String.raw`[ \t]*(?:'[^']*'|"(?:[^"\\]|\\[^])*")`;
const ASSIGNMENT = new RegExp(
  String.raw`[ \t]*([A-Za-z_]\w*)[ \t]*=((?:${QUOTED})*)[ \t]*((?:[^\\\n]|\\[^])*)(?:\n|$)`,
  'y',
);

interface Entry {
  /** As it is in the file, with its line end. */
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

function entries(text: string, file: string): Entry[] {
  const found: Entry[] = [];
  for (let at = 0; at < text.length; at += found.at(-1)?.text.length ?? 0) {
    IGNORED.lastIndex = at;
    ASSIGNMENT.lastIndex = at;
    const [whole, name, quoted = '', bare = ''] = IGNORED.exec(text) ?? ASSIGNMENT.exec(text) ?? [];
    // systemd would skip such a line and copy it to the journal, though it may hold a secret. So only its number is given.
    if (whole === undefined || /^["']/.test(bare)) {
      throw new BerthError({
        code: 'bad_setting',
        message: `Line ${text.slice(0, at).split('\n').length} of ${file} is not NAME=VALUE.`,
        fix: "Mend it: close its quotes, leave out 'export', and start a comment with #.",
      });
    }
    found.push({ text: whole, name, value: unquote(quoted, bare) });
  }
  return found;
}

/** The variables that systemd would read from `text`. `file` is for messages. */
export function parseEnvFile(text: string, file: string): Record<string, string> {
  return Object.fromEntries(entries(text, file).flatMap(({ name, value = '' }) => (name ? [[name, value]] : [])));
}

function assignment(name: string, value: string): string {
  return `${name}=${/^[\w.,:/@+=-]*$/.test(value) ? value : `"${value.replace(/["\\`$]/g, '\\$&')}"`}\n`;
}

/** Sets variables where they stand, or else at the end, and leaves every other byte alone. */
export function editEnvFile(text: string, file: string, changes: Record<string, string>): string {
  const all = entries(text === '' || text.endsWith('\n') ? text : `${text}\n`, file);
  for (const [name, value] of Object.entries(changes)) {
    // Of two lines with one name, the last counts.
    const entry = all.filter((each) => each.name === name).at(-1);
    if (!entry) all.push({ text: assignment(name, value) });
    else if (entry.value !== value) entry.text = assignment(name, value);
  }
  return all.map((entry) => entry.text).join('');
}
