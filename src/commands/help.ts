import { z } from 'zod';
import { type Role, roleFor } from '../sharing/roles.js';
import { type Command, command, type View } from './command.js';
import { mayRun } from './execute.js';
import { fields, wrap } from './layout.js';
import { unknownCommand } from './parse.js';
import { flagUsage, shortUsage, syntaxOf, usage } from './syntax.js';

const READABLE_COLUMNS = 100;

/** A command's documentation, as `help --json` prints it. */
export interface Help {
  name: string;
  synopsis: string;
  usage: string;
  summary: string;
  details: string[];
  arguments: { name: string; description: string }[];
  examples: string[];
  role: Command['role'];
  scope: Command['scope'];
  /** The lowest role that lets a member run the command on another account's site, app or machine. */
  needs: Role | null;
}

export function helpFor(entry: Command): Help {
  const { positional, flags } = syntaxOf(entry);
  const { name, summary, details = [], examples = [], role, scope } = entry;
  const parameters = [
    ...positional.map(({ label, description = '' }) => ({ name: label, description })),
    ...[...flags].map(([flag, each]) => ({
      name: `${each.short ? `-${each.short}, ` : ''}${flagUsage(flag, each)}`,
      description: each.description ?? '',
    })),
  ];
  return {
    name,
    synopsis: shortUsage(entry),
    usage: usage(entry),
    summary,
    details,
    arguments: parameters,
    examples,
    role,
    scope,
    needs: entry.needs && 'name' in entry.args.shape ? roleFor(entry.needs) : null,
  };
}

function render(found: Help[], view: View): string[] {
  // A command that is also the name of a group, such as 'budget', is explained in full before the rest are listed.
  const [head, ...rest] = found;
  if (head && rest.length > 1 && rest.every(({ name }) => name.startsWith(`${head.name} `)))
    return [...render([head], view), '', ...render(rest, view)];
  const columns = Math.min(view.columns, READABLE_COLUMNS);
  const [only] = found;
  if (!only || found.length > 1) {
    const footer = `For more: ${view.prefix}help COMMAND. Every command takes --json.`;
    return [
      ...fields(
        found.map((each) => [each.synopsis, each.summary]),
        columns,
      ),
      '',
      ...wrap(footer, columns),
    ];
  }
  const blocks = [
    wrap(`Usage: ${only.usage}`, columns),
    ...[`${only.summary}.`, ...only.details].map((paragraph) => wrap(paragraph, columns)),
    fields(
      only.arguments.map((each) => [`  ${each.name}`, each.description]),
      columns,
    ),
    only.examples.map((example) => `Example: ${view.prefix}${example}`),
  ];
  return blocks.filter((block) => block.length > 0).flatMap((block, index) => (index > 0 ? ['', ...block] : block));
}

/** Returns the `help` command. `all` is a function because the command table includes this command. */
export function helpCommand(all: () => Command[]): Command {
  return command({
    name: 'help',
    summary: 'List the commands, or explain one',
    role: 'user',
    scope: 'any',
    args: z.object({
      topic: z
        .array(z.string())
        .default([])
        .meta({ label: 'COMMAND', complete: 'command', description: 'A command, or a group such as key' }),
    }),
    positional: ['topic'],
    async run({ topic }, { caller }) {
      const wanted = topic.join(' ');
      const found = all().filter((each) => (wanted ? `${each.name} `.startsWith(`${wanted} `) : mayRun(each, caller)));
      if (found.length === 0) throw unknownCommand(all(), topic);
      return found.map(helpFor);
    },
    render,
  });
}
