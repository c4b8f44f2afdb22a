import { accountCommands } from './account-commands.js';
import { adminCommands } from './admin-commands.js';
import { appCommands } from './app-commands.js';
import type { Command } from './command.js';
import { helpCommand } from './help.js';
import { keyCommands } from './key-commands.js';
import { releaseCommands } from './release-commands.js';
import { setCommand } from './set-command.js';

/** In the order that help lists them. */
const GROUPS = [appCommands, setCommand, releaseCommands, accountCommands, keyCommands, adminCommands] as const;

type AllOf<Groups> = Groups extends readonly [(options: infer Options) => unknown, ...infer Rest]
  ? Options & AllOf<Rest>
  : unknown;

/** Every command. A group touches what it is given only when a command runs, so the docs can list them with nothing. */
export function commandTable(parts: AllOf<typeof GROUPS>): Command[] {
  const commands: Command[] = [helpCommand(() => commands), ...GROUPS.flatMap((group) => group(parts))];
  return commands;
}
