import { contentLines, nearest, quoted } from '../../lib/text.js';
import { badProject } from './project.js';

export const MAX_COMMAND_LENGTH = 4000;
const MAX_PROCESSES = 16;
const EXAMPLE = 'A line is a name, a colon and a command, like this: web: node server.js';

/** Commands by name, in the file's order. */
export function parseProcfile(text: string): Record<string, string> {
  const processes = new Map<string, string>();
  for (const { number, text: line } of contentLines(text)) {
    const refuse = (problem: string, fix = EXAMPLE): never => {
      throw badProject(`Procfile, line ${number}, ${problem}.`, fix);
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
    if (name === 'berth') refuse("has the name 'berth', which the logs keep for the server", 'Choose another.');
    if (processes.set(name, command).size > MAX_PROCESSES)
      refuse(`is past the limit of ${MAX_PROCESSES} processes`, 'Split the app in two.');
  }
  if ([...processes.keys()].every((name) => name === 'release'))
    throw badProject('The Procfile has no process that keeps running.', EXAMPLE);
  return Object.fromEntries(processes);
}

export function procfileWarnings(processes: Record<string, string>): string[] {
  const names = Object.keys(processes);
  const slipFor = (wanted: string): string | undefined =>
    names.includes(wanted) ? undefined : names.find((name) => nearest(name, [wanted]));
  const [web, release] = [slipFor('web'), slipFor('release')];
  return [
    ...(names.includes('web')
      ? []
      : [`No process is named 'web', so none gets requests.${web ? ` Is ${quoted(web)} meant to be?` : ''}`]),
    ...(release
      ? [`${quoted(release)} will be kept running. To run it once before each switch, name it 'release'.`]
      : []),
  ];
}
