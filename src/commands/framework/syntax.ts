import { z } from 'zod';
import type { ArgumentMeta, Command } from './command.js';

/** A positional argument or flag of a command. */
export interface CommandParameter extends ArgumentMeta {
  key: string;
  label: string;
  required: boolean;
  kind: 'switch' | 'value' | 'list';
}

export interface CommandSyntax {
  positional: CommandParameter[];
  /** The flags, keyed by their command-line name without the leading dashes. */
  flags: Map<string, CommandParameter>;
}

const switchFlag = (key: string, description: string, short?: string): CommandParameter => ({
  key,
  label: '',
  required: false,
  kind: 'switch',
  description,
  short,
});

export const COMMON_FLAGS = [
  switchFlag('json', 'Print the result as JSON'),
  switchFlag('help', 'Show help for the command', 'h'),
];

const syntaxCache = new WeakMap<Command, CommandSyntax>();

/** Returns a command's parameters, derived from its schema. Parsing, help and completion all use this. */
export function syntaxOf(command: Command): CommandSyntax {
  const cached = syntaxCache.get(command);
  if (cached) return cached;
  const { properties = {}, required = [] } = z.toJSONSchema(command.args, { io: 'input' });
  const parameters = Object.entries(properties).map(([key, property]): CommandParameter => {
    const { type, label, short, description, complete } = property as ArgumentMeta & { type?: string };
    const kind = type === 'boolean' ? 'switch' : type === 'array' ? 'list' : 'value';
    return {
      key,
      kind,
      label: label ?? key.toUpperCase(),
      short,
      description,
      complete,
      required: required.includes(key),
    };
  });
  const order = command.positional ?? [];
  const flags = parameters.filter(({ key }) => !order.includes(key));
  if (command.confirm) flags.push(switchFlag('yes', 'Do not ask for confirmation', 'y'));
  const syntax = {
    positional: order.flatMap((key) => parameters.filter((parameter) => parameter.key === key)),
    flags: new Map(flags.map((parameter) => [parameter.key.replace(/[A-Z]/g, '-$&').toLowerCase(), parameter])),
  };
  syntaxCache.set(command, syntax);
  return syntax;
}

export function flagUsage(name: string, { kind, label }: CommandParameter): string {
  return kind === 'switch' ? `--${name}` : `--${name} ${label}`;
}

/** Returns the usage line without flags, such as `deploy NAME [-]`. */
export function shortUsage(command: Command): string {
  const words = syntaxOf(command).positional.map(({ label, kind, required }) => {
    const word = kind === 'list' ? `${label}...` : label;
    return required ? word : `[${word}]`;
  });
  return [command.name, ...words].join(' ');
}

/** Returns the full usage line, such as `logs NAME [--follow] [--lines N]`. */
export function commandUsage(command: Command): string {
  const flags = [...syntaxOf(command).flags].map(([name, each]) =>
    each.required ? flagUsage(name, each) : `[${flagUsage(name, each)}]`,
  );
  return [shortUsage(command), ...flags].join(' ');
}
