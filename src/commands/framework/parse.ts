import { parseArgs } from 'node:util';
import { split } from 'shlex';
import { UsageError } from '../../lib/errors.js';
import { closestMatch, quoted } from '../../lib/text/strings.js';
import { formatBytes } from '../../lib/text/units.js';
import type { Command } from './command.js';
import { COMMON_FLAGS, type CommandParameter, commandUsage, syntaxOf } from './syntax.js';

/** Command names from other tools, mapped to the Berth command to suggest instead. */
const SUGGESTIONS: Record<string, string> = {
  list: 'ls',
  apps: 'ls',
  delete: 'rm',
  destroy: 'rm',
  remove: 'rm',
  mv: 'rename',
  info: 'show',
  status: 'show',
  history: 'releases',
  config: 'env',
  'config:set': 'env',
  secrets: 'env',
  'ps:restart': 'restart',
  'apps:list': 'ls',
  'apps:create': 'create',
  'apps:destroy': 'rm',
  'apps:rename': 'rename',
  id: 'whoami',
  '?': 'help',
};

/** Matches one word as it was typed, including its quotes. */
const WORD = /(?:[^\s'"\\]|\\.|'[^']*'|"(?:[^"\\]|\\.)*")+/gs;

/** A command together with its validated arguments and common flags. */
export interface Invocation {
  command: Command;
  args: Record<string, unknown>;
  yes: boolean;
  json: boolean;
  /**
   * If set, the `name` argument must refer to this kind of thing. An API route for machines sets 'machine', for
   * example. 'app' includes sites.
   */
  kind?: 'app' | 'machine';
}

/** Splits a line as a shell would, but expands nothing. */
export function splitLine(line: string, maxBytes: number): string[] {
  if (Buffer.byteLength(line) > maxBytes) {
    throw new UsageError({
      message: `That line is longer than ${formatBytes(maxBytes)}, which is the limit.`,
      fix: 'Shorten it.',
    });
  }
  let words: string[];
  try {
    words = split(line);
  } catch {
    throw new UsageError({
      message: 'That line has an open quote, or ends in a backslash.',
      fix: 'Close it, and try again.',
    });
  }
  if (words.some((word) => word.includes('\0')))
    throw new UsageError({ message: 'That line has a zero byte.', fix: 'Remove it.' });
  return words;
}

/** Whether the line has `--json`. This is checked before parsing, so that usage errors are also printed as JSON. */
export function wantsJson(words: string[]): boolean {
  const end = words.indexOf('--');
  return (end < 0 ? words : words.slice(0, end)).includes('--json');
}

/** Returns the error for an unknown command, with a suggestion if there is a close match. */
export function unknownCommandError(commands: Command[], [first = '', second]: string[]): UsageError {
  // The pattern matches a one-time code, which the user has typed as if it were a command.
  if (first === 'join' || /^\w{5}(-\w{5}){3}$/.test(first)) {
    return new UsageError({
      message: 'To use a one-time code, connect as the SSH user join.',
      fix: "Put 'join@' before the host's name, and the code after it.",
    });
  }
  const group = commands.flatMap(({ name }) => (name.startsWith(`${first} `) ? [name.split(' ')[1] ?? ''] : []));
  const [typed, choices] =
    group.length > 0 ? [second, group] : [first, commands.map(({ name }) => name.split(' ')[0] ?? '')];
  if (typed === undefined || (group.length > 0 && typed.startsWith('-'))) {
    return new UsageError({
      message: `'${first}' needs one of: ${[...new Set(group)].join(', ')}.`,
      fix: 'To read about them',
      command: `help ${first}`,
    });
  }
  const groupPrefix = group.length > 0 ? `${first} ` : '';
  const familiar = Object.hasOwn(SUGGESTIONS, typed)
    ? choices.find((choice) => choice === SUGGESTIONS[typed])
    : undefined;
  const suggestion = familiar ?? closestMatch(typed, choices);
  const message = `There is no command ${quoted(groupPrefix + typed)}.`;
  if (suggestion) return new UsageError({ message, fix: `Did you mean '${groupPrefix}${suggestion}'?` });
  return new UsageError({ message, fix: 'To list them', command: `help ${groupPrefix}`.trim() });
}

function commandUsageError(command: Command, message: string): UsageError {
  return new UsageError({ message, fix: `Usage: ${commandUsage(command)}` });
}

/**
 * Splits words into flag values and positional arguments. `used` is the number of words consumed. Parsing stops early
 * only at the command's `verbatim` argument, which takes the rest of the line as typed.
 */
function parseFlags(
  command: Command,
  words: string[],
): { values: Record<string, unknown>; positionals: string[]; used: number } {
  const flags = new Map([
    ...syntaxOf(command).flags,
    ...COMMON_FLAGS.map((each): [string, CommandParameter] => [each.key, each]),
  ]);
  const options = Object.fromEntries(
    [...flags].map(([name, { kind, short }]) => [
      name,
      { type: kind === 'switch' ? 'boolean' : 'string', ...(short && { short }) } as const,
    ]),
  );
  const { tokens } = parseArgs({ args: words, options, strict: false, tokens: true });
  const values: Record<string, unknown> = {};
  const positionals: string[] = [];
  for (const token of tokens) {
    if (token.kind === 'positional') {
      if (command.verbatim && command.positional?.[positionals.length] === command.verbatim)
        return { values, positionals, used: token.index };
      positionals.push(token.value);
    }
    if (token.kind !== 'option') continue;
    const parameter = flags.get(token.name);
    if (!parameter) {
      const suggestion = token.name.length > 1 ? closestMatch(token.name, flags.keys()) : undefined;
      throw commandUsageError(
        command,
        `'${command.name}' has no flag ${quoted(token.rawName)}.${suggestion ? ` Did you mean --${suggestion}?` : ''}`,
      );
    }
    const { key, kind } = parameter;
    // Treat a following `--flag` as another flag rather than as this flag's value, unless it was attached with `=`.
    const value = !token.inlineValue && token.value?.startsWith('--') ? undefined : token.value;
    if ((kind === 'switch') !== (value === undefined)) {
      throw commandUsageError(command, `--${token.name} ${kind === 'switch' ? 'takes no' : 'needs a'} value.`);
    }
    values[key] = kind === 'list' ? [...((values[key] as string[] | undefined) ?? []), value] : (value ?? true);
  }
  return { values, positionals, used: words.length };
}

/** Validates the arguments against the command's schema, and fills in the defaults. */
function checkArguments(command: Command, values: Record<string, unknown>): Record<string, unknown> {
  const checked = command.args.safeParse(values);
  if (checked.success) return checked.data;
  const [issue] = checked.error.issues;
  const key = String(issue?.path[0]);
  const { positional, flags } = syntaxOf(command);
  const label =
    positional.find((each) => each.key === key)?.label ?? `--${[...flags].find(([, each]) => each.key === key)?.[0]}`;
  throw commandUsageError(
    command,
    values[key] === undefined ? `'${command.name}' needs ${label}.` : `${label} ${issue?.message}.`,
  );
}

/** Finds the command whose name matches the most leading words. */
export function findCommand(commands: Command[], words: string[]): Command | undefined {
  const matches = commands.filter(({ name }) => name.split(' ').every((word, index) => word === words[index]));
  return matches.sort((a, b) => b.name.length - a.name.length)[0];
}

/**
 * Returns the part of the line that starts at word number `from`, for a machine's shell to run. If that is a single
 * word, as in `ssh dev 'ls | wc'`, its quotes are removed. Several words are returned as typed, so that the shell sees
 * their quotes.
 */
function restOfLine(line: string, words: string[], from: number): string {
  if (from === words.length - 1) return words[from] ?? '';
  return line.slice([...line.matchAll(WORD)][from]?.index ?? line.length);
}

/**
 * Parses a command line into an invocation, or throws a UsageError. An empty line or `--help` parses as the `help`
 * command.
 */
export function parseCommand(commands: Command[], line: string, maxBytes: number): Invocation {
  const words = splitLine(line, maxBytes);
  const first = words[0] === '--json' ? 1 : 0;
  const help = (topic: string[]): Invocation => ({
    ...parseCommand(commands, 'help', maxBytes),
    args: { topic },
    json: wantsJson(words),
  });
  const asksForHelp = (word: string | undefined): boolean => word === '--help' || word === '-h';
  if (words.length === first || asksForHelp(words[first])) return help([]);
  const command = findCommand(commands, words.slice(first));
  if (!command && asksForHelp(words[first + 1])) return help(words.slice(first, first + 1));
  if (!command) throw unknownCommandError(commands, words.slice(first));

  const start = first + command.name.split(' ').length;
  const { values, positionals, used } = parseFlags(command, words.slice(start));
  if (values.help) return help(command.name.split(' '));
  if (start + used < words.length) positionals.push(restOfLine(line, words, start + used));
  for (const { key, kind } of syntaxOf(command).positional) {
    if (positionals.length > 0) values[key] = kind === 'list' ? positionals.splice(0) : positionals.shift();
  }
  if (positionals[0] !== undefined)
    throw commandUsageError(command, `Unexpected argument ${quoted(positionals[0])} for '${command.name}'.`);
  return {
    command,
    args: checkArguments(command, values),
    yes: values.yes === true,
    json: first > 0 || values.json === true,
  };
}
