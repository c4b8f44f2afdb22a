import type { Command } from './command.js';
import { findCommand } from './parse.js';
import { syntaxOf } from './syntax.js';

/** Returns the words that can follow `before` in a command's name, such as 'set' and 'ls' after 'env'. */
function nextCommandWords(commands: Command[], before: string[]): string[] {
  const prefix = before.map((word) => `${word} `).join('');
  return commands
    .filter(({ name }) => name.startsWith(prefix))
    .map(({ name }) => name.slice(prefix.length).split(' ')[0] ?? '');
}

/**
 * Returns every word that could follow the complete words in `before`. `partial` is the word being typed, and is used
 * only to tell whether the user is typing a flag.
 */
function completionCandidates(commands: Command[], names: string[], before: string[], partial: string): string[] {
  const command = findCommand(commands, before);
  if (!command) return [...nextCommandWords(commands, before), ...(before.length === 0 ? ['exit'] : [])];
  const { positional, flags } = syntaxOf(command);
  if (partial.startsWith('-')) return [...flags.keys(), 'json'].map((name) => `--${name}`);

  const rest = before.slice(command.name.split(' ').length);
  const takesValue = (word = ''): boolean =>
    word.startsWith('--') && (flags.get(word.slice(2))?.kind ?? 'switch') !== 'switch';
  const positionalWords = rest.filter((word, index) => !word.startsWith('-') && !takesValue(rest[index - 1]));
  const last = positional.at(-1);
  const next = positional[positionalWords.length] ?? (last?.kind === 'list' ? last : undefined);
  const source = (takesValue(rest.at(-1)) ? flags.get(rest.at(-1)?.slice(2) ?? '') : next)?.complete;
  if (source === 'command')
    return [...nextCommandWords(commands, positionalWords), ...(positionalWords.length === 0 ? ['all'] : [])];
  return [...(source === 'name' ? names : (source ?? [])), ...nextCommandWords(commands, before)];
}

/**
 * Returns the tab completions for the end of `line`, and the partial word that they would replace. `names` lists the
 * caller's sites, apps and machines.
 */
export function completeLine(commands: Command[], names: string[], line: string): [string[], string] {
  const before = line.trimStart().split(/\s+/);
  const partial = before.pop() ?? '';
  const matching = [...new Set(completionCandidates(commands, names, before, partial))].filter((word) =>
    word.startsWith(partial),
  );
  return [matching.sort().map((word) => (word.endsWith('=') ? word : `${word} `)), partial];
}
