import { closestMatch, contentLines, quoted } from '../../lib/text/strings.js';
import { badProjectError } from './project.js';

export const MAX_COMMAND_LENGTH = 4000;
const MAX_PROCESSES = 16;
const EXAMPLE = 'A line is a name, a colon and a command, like this: web: node server.js';

/** Finds a name that looks like a typo of `wanted`, unless `wanted` itself is present. */
function findTypo(wanted: string, names: string[]): string | undefined {
  return names.includes(wanted) ? undefined : names.find((name) => closestMatch(name, [wanted]));
}

/**
 * Parses a Procfile into commands by process name, in the file's order. `start` is the detected start command, which
 * becomes `web` if the file has no long-running process.
 */
export function parseProcfile(text: string, start?: string): Record<string, string> {
  const processes = new Map<string, string>();
  for (const { number, text: line } of contentLines(text)) {
    const refuse = (problem: string, fix = EXAMPLE): never => {
      throw badProjectError(`Procfile, line ${number}, ${problem}.`, fix);
    };
    const [, name = '', command = ''] =
      /^([A-Za-z][\w-]{0,29})\s*:\s*(.*)$/s.exec(line) ?? refuse(`is not a process: ${quoted(line)}`);
    if (command === '' || command.startsWith('#')) refuse(`has no command for ${quoted(name)}`);
    if (/[^\P{Cc}\t]/u.test(command)) refuse('has a control character', 'Remove it.');
    if (command.length > MAX_COMMAND_LENGTH)
      refuse(`is longer than ${MAX_COMMAND_LENGTH} characters`, 'Move the command into a script.');
    if (command.endsWith('\\'))
      refuse('ends in a backslash, but a command has only one line', 'Join the lines, or move them into a script.');
    if (processes.has(name)) refuse(`names ${quoted(name)} a second time`, 'Give each process its own name.');
    if (/^(web|release)$/i.test(name) && name !== name.toLowerCase())
      refuse(`has ${quoted(name)}`, `Write it as '${name.toLowerCase()}'.`);
    if (name === 'berth')
      refuse("has the name 'berth', which is reserved for the server's log lines", 'Choose another.');
    if (processes.set(name, command).size > MAX_PROCESSES)
      refuse(`is past the limit of ${MAX_PROCESSES} processes`, 'Split the app in two.');
  }
  const names = [...processes.keys()];
  const typo = findTypo('web', names);
  if (typo)
    throw badProjectError(
      `The Procfile has ${quoted(typo)}, and no 'web'.`,
      "Only 'web' gets requests. Rename it to 'web', or to something clearly different.",
    );
  if (names.some((name) => name !== 'release')) return Object.fromEntries(processes);
  if (start) return { ...Object.fromEntries(processes), web: start };
  throw badProjectError('The Procfile has no process that keeps running.', EXAMPLE);
}

export function procfileWarnings(processes: Record<string, string>, start: string | undefined): string[] {
  const release = findTypo('release', Object.keys(processes));
  return [
    ...('web' in processes
      ? []
      : [`No process is named 'web', so none gets requests.${start ? ` For one, add the line: web: ${start}` : ''}`]),
    ...(release
      ? [`${quoted(release)} will be kept running. To run it once before each switch, name it 'release'.`]
      : []),
  ];
}
