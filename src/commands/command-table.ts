import { listAccountCommands } from './accounts/index.js';
import { listAdminCommands } from './admin/index.js';
import { listAppCommands } from './apps/index.js';
import { listDomainCommands } from './domains/index.js';
import type { Command } from './framework/command.js';
import type { CommandDependencies } from './framework/dependencies.js';
import { helpCommand } from './framework/help.js';
import { listLlmCommands } from './llm/index.js';
import { listMachineCommands } from './machines/index.js';
import { listPublishCommands } from './publish/index.js';
import { listResourceCommands } from './resources/index.js';
import type { TargetLookup } from './resources/target-lookup.js';
import { listSharingCommands } from './sharing/index.js';
import { listSiteServiceCommands } from './site-services/index.js';
import { listWebhookCommands } from './webhooks/index.js';

/**
 * Creates every command, in the order that `help` lists them within a topic.
 *
 * The functions that define commands must use their dependencies only when a command runs. This lets the docs generator
 * list the commands without starting a server.
 */
export function createCommandTable(dependencies: CommandDependencies & { targetLookup: TargetLookup }) {
  const commands = [
    ...listResourceCommands(dependencies),
    ...listAppCommands(dependencies),
    ...listPublishCommands(dependencies),
    ...listSiteServiceCommands(dependencies),
    ...listMachineCommands(dependencies),
    ...listDomainCommands(dependencies),
    ...listSharingCommands(dependencies),
    ...listLlmCommands(dependencies),
    ...listAccountCommands(dependencies),
    ...listWebhookCommands(dependencies),
    ...listAdminCommands(dependencies),
    helpCommand({ allCommands: (): Command[] => commands, addresses: dependencies.addresses }),
  ];
  return commands;
}

/** The union of the exact types of all commands, each with its own name, arguments and result. */
type DefinedCommand = ReturnType<typeof createCommandTable>[number];

/** The name of any command, such as `'show'` or `'env ls'`. */
export type CommandName = DefinedCommand['name'];

/** What each command resolves to, by name. For example, `CommandResults['show']` is what `show --json` prints. */
export type CommandResults = { [Each in DefinedCommand as Each['name']]: Awaited<ReturnType<Each['run']>> };
