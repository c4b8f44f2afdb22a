// Writes the reference pages that come from tables in the source. With --check, it only reports outdated pages.
import { readFileSync, writeFileSync } from 'node:fs';
import { flagForVariable } from '#src/cli/settings.js';
import { createCommandTable } from '#src/commands/command-table.js';
import { describeCommand } from '#src/commands/framework/help.js';
import { groupByTopic } from '#src/commands/framework/help-topics.js';
import { formatLimit, LIMIT_SECTIONS, limitVariable } from '#src/config/limits.js';
import { SETTING_DEFINITIONS } from '#src/config/settings-reference.js';
import { chartOf } from './chart.js';

const code = (text) => `\`${text}\``;
const table = (titles, rows) =>
  [titles, titles.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.map((cell) => cell.replaceAll('|', '\\|')).join(' | ')} |`)
    .join('\n');

function commandSection({ name, usage, summary, details, needs, arguments: parameters, examples }) {
  const rows = parameters.map((each) => [code(each.name), each.description]);
  return [
    `#### ${name}`,
    code(usage),
    `${summary}.`,
    ...details,
    ...(needs && needs !== 'owner' ? [`If you are not the owner, you need at least the ${code(needs)} role.`] : []),
    ...(rows.length > 0 ? [table(['Argument', 'Meaning'], rows)] : []),
    ...(examples.length > 0 ? [['```sh', ...examples.map((example) => `ssh HOST ${example}`), '```'].join('\n')] : []),
  ].join('\n\n');
}

function topicSection({ heading, commands }) {
  return [`### ${heading}`, ...commands.map(describeCommand).map(commandSection)].join('\n\n');
}

const GENERATED = {
  'commands.md': groupByTopic(createCommandTable({})).map(topicSection).join('\n\n'),
  'configuration.md': table(
    ['Variable', 'Flag', 'Default', 'Meaning'],
    Object.entries(SETTING_DEFINITIONS).map(([name, { about, usual, secret }]) => [
      code(name),
      secret ? 'none: a secret' : code(flagForVariable(name)),
      usual,
      about,
    ]),
  ),
  'limits.md': LIMIT_SECTIONS.flatMap(({ title, limits }) => [
    `### ${title}`,
    table(
      ['What', 'Default', 'Variable'],
      Object.entries(limits).map(([name, { about, unit, value }]) => [
        about,
        formatLimit({ unit, value }),
        code(limitVariable(name)),
      ]),
    ),
  ]).join('\n\n'),
};

const pathOf = (page) => new URL(`../docs/${page}`, import.meta.url);
const read = (page) => readFileSync(pathOf(page), 'utf8');

/** Returns a page's name and its text, with `content` between the markers. */
function withGeneratedPart([page, content]) {
  const [, head, tail] = /^(.*<!-- npm run docs writes from here -->\n).*(<!-- to here -->.*)$/s.exec(read(page));
  return [page, `${head}\n${content}\n\n${tail}`];
}

for (const [page, after] of [
  ...Object.entries(GENERATED).map(withGeneratedPart),
  ['performance.svg', chartOf(read('performance.md'))],
]) {
  if (!process.argv.includes('--check')) writeFileSync(pathOf(page), after);
  else if (after !== read(page)) {
    console.error(`docs/${page} is out of date. Run: npm run docs`);
    process.exitCode = 1;
  }
}
