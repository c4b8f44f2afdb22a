import type { CommandDependencies } from '../framework/dependencies.js';
import { budgetCommands } from './budget-commands.js';
import { llmCommands } from './llm-commands.js';
import { usageCommand } from './usage-command.js';

/** Lists the commands for an account's use of the LLM proxy. */
export function listLlmCommands({
  llm,
  apps,
  machines,
  appControls,
  permissions,
  machineHost,
  fleet,
  releases,
  runner,
  workloads,
  certificates,
  keys,
  tokens,
  addresses,
}: CommandDependencies) {
  return [
    usageCommand({ llm }),
    ...budgetCommands({
      apps,
      machines,
      appControls,
      permissions,
      machineHost,
      fleet,
      releases,
      runner,
      workloads,
      certificates,
      llm,
      keys,
      tokens,
      addresses,
    }),
    ...llmCommands({ llm, addresses }),
  ];
}
