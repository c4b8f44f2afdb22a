import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import { lowestRoleFor, type Role } from '../../core/accounts/roles.js';
import { type Command, defineCommand, type RenderContext } from './command.js';
import { canRunCommand } from './execute.js';
import { groupByTopic } from './help-topics.js';
import { unknownCommandError } from './parse.js';
import { commandUsage, flagUsage, shortUsage, syntaxOf } from './syntax.js';
import { formatFields, wrapText } from './text-layout.js';

const READABLE_COLUMNS = 100;
/** The width of the name column in `help` with no argument. It is fixed so that summaries line up across topics. */
const BRIEF_NAME_WIDTH = 13;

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
  /**
   * The lowest role that lets someone run the command on a site, app or machine that is shared with them. Null if the
   * command does not act on a shared one.
   */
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

const joinBlocks = (blocks: string[][]): string[] =>
  blocks.filter((block) => block.length > 0).flatMap((block, index) => (index > 0 ? ['', ...block] : block));

const footer = ({ prefix, columns }: RenderContext): string[] =>
  wrapText(`For more: ${prefix}help COMMAND. Every command takes --json.`, columns);

/** Renders one command in full. */
function renderCommand(command: CommandHelp, { prefix, columns }: RenderContext): string[] {
  return joinBlocks([
    wrapText(`Usage: ${command.usage}`, columns),
    ...[`${command.summary}.`, ...command.details].map((paragraph) => wrapText(paragraph, columns)),
    formatFields(
      command.arguments.map((each) => [`  ${each.name}`, each.description]),
      columns,
    ),
    command.examples.map((example) => `Example: ${prefix}${example}`),
  ]);
}

/** Renders `help COMMAND` or `help GROUP`. */
function renderMatches(found: CommandHelp[], view: RenderContext): string[] {
  const [head, ...rest] = found;
  if (head && rest.length === 0) return renderCommand(head, view);
  // A command that is also the name of a group, such as 'budget', is explained in full before the rest are listed.
  if (head && rest.length > 1 && rest.every(({ name }) => name.startsWith(`${head.name} `)))
    return joinBlocks([renderCommand(head, view), renderMatches(rest, view)]);
  const rows = found.map(({ synopsis, summary }): [string, string] => [synopsis, summary]);
  return joinBlocks([formatFields(rows, view.columns), footer(view)]);
}

/** Lists a topic's commands for `help all`, each with its arguments and summary. */
function listInFull(commands: Command[], columns: number): string[] {
  return formatFields(
    commands.map((each) => [`  ${shortUsage(each)}`, each.summary]),
    columns,
  );
}

/**
 * Lists a topic's commands for `help` with no argument. Each featured command gets a row with its summary. The rest
 * share one "Also:" row, in which a group is shortened to its first word and `*`, such as `env*`.
 */
function listBriefly(commands: Command[], columns: number): string[] {
  const rows = commands.filter((each) => each.featured).map(({ name, summary }): [string, string] => [name, summary]);
  const others = new Set(commands.filter((each) => !each.featured).map(({ name }) => name.replace(/ .*/, '*')));
  rows.push(['Also:', [...others].filter((word) => !others.has(`${word}*`)).join(', ')]);
  return formatFields(
    rows.map(([label, text]) => [`  ${label.padEnd(BRIEF_NAME_WIDTH)}`, text]),
    columns,
  );
}

/**
 * Returns one block of lines per topic: its heading, then its commands as formatted by `list`. The Deploying topic also
 * shows how to push to `remote`, the git URL.
 */
function renderTopics(commands: Command[], remote: string, list: (commands: Command[]) => string[]): string[][] {
  return groupByTopic(commands).map((group) => [
    group.heading,
    ...(group.topic === 'deploying' ? [`  git push ${remote} HEAD`] : []),
    ...list(group.commands),
  ]);
}

/** Returns the `help` command. `allCommands` is a function because the command table includes this command. */
export function helpCommand({ allCommands, addresses }: { allCommands: () => Command[]; addresses: Addresses }) {
  return defineCommand({
    name: 'help',
    topic: 'account',
    summary: 'List the commands, or explain one',
    details: [
      "With no argument, this shows the most common commands and names the rest. 'help all' lists every command that you can run, and so does 'help --json'.",
    ],
    examples: ['help all', 'help key', 'help key add'],
    role: 'user',
    scope: 'any',
    args: z.object({
      topic: z.array(z.string()).default([]).meta({
        label: 'COMMAND',
        complete: 'command',
        description: "A command, a group of commands such as 'key', or 'all'",
      }),
    }),
    positional: ['topic'],
    async run({ topic: words }, { caller }): Promise<CommandHelp[]> {
      const wanted = words.join(' ');
      const found = allCommands().filter((each) =>
        wanted === '' || wanted === 'all' ? canRunCommand(each, caller) : `${each.name} `.startsWith(`${wanted} `),
      );
      if (found.length === 0) throw unknownCommandError(allCommands(), words);
      return found.map(describeCommand);
    },
    render(found, { prefix, columns: available }, { topic: words }): string[] {
      const wanted = words.join(' ');
      const columns = Math.min(available, READABLE_COLUMNS);
      if (wanted !== '' && wanted !== 'all') return renderMatches(found, { prefix, columns });

      const commands = allCommands().filter(({ name }) => found.some((each) => each.name === name));
      const list = wanted === 'all' ? listInFull : listBriefly;
      const topics = renderTopics(commands, addresses.remote('NAME'), (group) => list(group, columns));
      const hint = wanted === 'all' ? [] : wrapText(`* marks a group. For every command: ${prefix}help all`, columns);
      return joinBlocks([...topics, [...hint, ...footer({ prefix, columns })]]);
    },
  });
}
