import { parseArgs } from 'node:util';
import { split } from 'shlex';
import { UsageError } from '../lib/errors.js';
import { nearest, quoted } from '../lib/text.js';
import { formatBytes } from '../lib/units.js';
import type { Command } from './command.js';
import { COMMON_FLAGS, type Parameter, syntaxOf, usage } from './syntax.js';

/** What people type out of habit from other tools. */
const HABITS: Record<string, string> = {
  list: 'ls',
  apps: 'ls',
  delete: 'rm',
  destroy: 'rm',
  remove: 'rm',
  mv: 'rename',
  info: 'show',
  status: 'show',
  history: 'releases',
  config: 'set',
  'apps:list': 'ls',
  'apps:create': 'create',
  'apps:destroy': 'rm',
  'apps:rename': 'rename',
  id: 'whoami',
  '?': 'help',
};

export interface Invocation {
  command: Command;
  args: Record<string, unknown>;
  yes: boolean;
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

/** Read before the rest, so that even a usage error comes out in the form asked for. */
export function wantsJson(words: string[]): boolean {
  const end = words.indexOf('--');
  return (end < 0 ? words : words.slice(0, end)).includes('--json');
}

export function unknownCommand(commands: Command[], [first = '', second]: string[]): UsageError {
  if (first === 'join' || /^\w{5}(-\w{5}){3}$/.test(first)) {
    return new UsageError({
      message: 'A code goes to the SSH user join.',
      fix: "Put 'join@' before the host's name, and the code after it.",
    });
  }
  const group = commands.flatMap(({ name }) => (name.startsWith(`${first} `) ? [name.slice(first.length + 1)] : []));
  const [typed, choices] =
    group.length > 0 ? [second, group] : [first, commands.map(({ name }) => name.split(' ')[0] ?? '')];
  if (typed === undefined || (group.length > 0 && typed.startsWith('-'))) {
    return new UsageError({
      message: `'${first}' needs one of: ${group.join(', ')}.`,
      fix: 'To read about them',
      command: `help ${first}`,
    });
  }
  const lead = group.length > 0 ? `${first} ` : '';
  const habit = Object.hasOwn(HABITS, typed) ? choices.find((choice) => choice === HABITS[typed]) : undefined;
  const close = habit ?? nearest(typed, choices);
  const message = `There is no command ${quoted(lead + typed)}.`;
  if (close) return new UsageError({ message, fix: `Did you mean '${lead}${close}'?` });
  return new UsageError({ message, fix: 'To list them', command: `help ${lead}`.trim() });
}

function misuse(command: Command, message: string): UsageError {
  return new UsageError({ message, fix: `Usage: ${usage(command)}` });
}

function readWords(command: Command, words: string[]): { values: Record<string, unknown>; positionals: string[] } {
  const flags = new Map([
    ...syntaxOf(command).flags,
    ...COMMON_FLAGS.map((each): [string, Parameter] => [each.key, each]),
  ]);
  const options = Object.fromEntries(
    [...flags].map(([name, { kind, short }]) => [
      name,
      { type: kind === 'switch' ? 'boolean' : 'string', ...(short && { short }) } as const,
    ]),
  );
  const { tokens, positionals } = parseArgs({ args: words, options, strict: false, tokens: true });
  const values: Record<string, unknown> = {};
  for (const token of tokens) {
    if (token.kind !== 'option') continue;
    const parameter = flags.get(token.name);
    if (!parameter) {
      const close = token.name.length > 1 ? nearest(token.name, flags.keys()) : undefined;
      throw misuse(
        command,
        `'${command.name}' has no flag ${quoted(token.rawName)}.${close ? ` Did you mean --${close}?` : ''}`,
      );
    }
    const { key, kind } = parameter;
    const value = !token.inlineValue && token.value?.startsWith('--') ? undefined : token.value;
    if ((kind === 'switch') !== (value === undefined)) {
      throw misuse(command, `--${token.name} ${kind === 'switch' ? 'takes no' : 'needs a'} value.`);
    }
    values[key] = kind === 'list' ? [...((values[key] as string[] | undefined) ?? []), value] : (value ?? true);
  }
  return { values, positionals };
}

/** Checks arguments that any door has gathered, and fills in the defaults. */
export function checkArguments(command: Command, values: Record<string, unknown>): Record<string, unknown> {
  const checked = command.args.safeParse(values);
  if (checked.success) return checked.data;
  const [issue] = checked.error.issues;
  const key = String(issue?.path[0]);
  const { positional, flags } = syntaxOf(command);
  const label =
    positional.find((each) => each.key === key)?.label ?? `--${[...flags].find(([, each]) => each.key === key)?.[0]}`;
  throw misuse(
    command,
    values[key] === undefined ? `'${command.name}' needs ${label}.` : `${label} ${issue?.message}.`,
  );
}

export function parseCommand(commands: Command[], given: string[]): Invocation {
  const words = given[0] === '--json' ? given.slice(1) : given;
  const asksForHelp = (word: string | undefined): boolean => word === '--help' || word === '-h';
  if (words.length === 0 || asksForHelp(words[0])) return parseCommand(commands, ['help']);
  const command =
    commands.find(({ name }) => name === `${words[0]} ${words[1]}`) ?? commands.find(({ name }) => name === words[0]);
  if (!command && asksForHelp(words[1])) return parseCommand(commands, ['help', '--', words[0] ?? '']);
  if (!command) throw unknownCommand(commands, words);

  const { values, positionals } = readWords(command, words.slice(command.name.split(' ').length));
  if (values.help) return parseCommand(commands, ['help', ...command.name.split(' ')]);
  for (const { key, kind } of syntaxOf(command).positional) {
    if (positionals.length > 0) values[key] = kind === 'list' ? positionals.splice(0) : positionals.shift();
  }
  if (positionals[0] !== undefined)
    throw misuse(command, `${quoted(positionals[0])} is more than '${command.name}' takes.`);
  return { command, args: checkArguments(command, values), yes: values.yes === true };
}
