import { z } from 'zod';
import { lowestRoleFor, type Role } from '../../core/accounts/roles.js';
import { type Command, defineCommand, type RenderContext } from './command.js';
import { canRunCommand } from './execute.js';
import { unknownCommandError } from './parse.js';
import { commandUsage, flagUsage, shortUsage, syntaxOf } from './syntax.js';
import { formatFields, wrapText } from './text-layout.js';

const READABLE_COLUMNS = 100;

/** A command's documentation, as `help --json` prints it. */
export interface CommandHelp {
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

export function describeCommand(entry: Command): CommandHelp {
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
    usage: commandUsage(entry),
    summary,
    details,
    arguments: parameters,
    examples,
    role,
    scope,
    needs: entry.needs && 'name' in entry.args.shape ? lowestRoleFor(entry.needs) : null,
  };
}

function renderHelp(found: CommandHelp[], view: RenderContext): string[] {
  // A command that is also the name of a group, such as 'budget', is explained in full before the rest are listed.
  const [head, ...rest] = found;
  if (head && rest.length > 1 && rest.every(({ name }) => name.startsWith(`${head.name} `)))
    return [...renderHelp([head], view), '', ...renderHelp(rest, view)];
  const columns = Math.min(view.columns, READABLE_COLUMNS);
  const [only] = found;
  if (!only || found.length > 1) {
    const footer = `For more: ${view.prefix}help COMMAND. Every command takes --json.`;
    return [
      ...formatFields(
        found.map((each) => [each.synopsis, each.summary]),
        columns,
      ),
      '',
      ...wrapText(footer, columns),
    ];
  }
  const blocks = [
    wrapText(`Usage: ${only.usage}`, columns),
    ...[`${only.summary}.`, ...only.details].map((paragraph) => wrapText(paragraph, columns)),
    formatFields(
      only.arguments.map((each) => [`  ${each.name}`, each.description]),
      columns,
    ),
    only.examples.map((example) => `Example: ${view.prefix}${example}`),
  ];
  return blocks.filter((block) => block.length > 0).flatMap((block, index) => (index > 0 ? ['', ...block] : block));
}

/** Returns the `help` command. `all` is a function because the command table includes this command. */
export function helpCommand(all: () => Command[]) {
  return defineCommand({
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
      const found = all().filter((each) =>
        wanted ? `${each.name} `.startsWith(`${wanted} `) : canRunCommand(each, caller),
      );
      if (found.length === 0) throw unknownCommandError(all(), topic);
      return found.map(describeCommand);
    },
    render: renderHelp,
  });
}
