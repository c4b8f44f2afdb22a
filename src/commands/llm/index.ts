import type { CommandDependencies } from '../framework/dependencies.js';
import type { TargetLookup } from '../resources/target-lookup.js';
import { budgetCommands } from './budget-commands.js';
import { llmCommands } from './llm-commands.js';
import { usageCommand } from './usage-command.js';

/** Lists the commands for an account's use of the LLM proxy. */
export function listLlmCommands({
  llm,
  targetLookup,
  keys,
  tokens,
  addresses,
}: CommandDependencies & { targetLookup: TargetLookup }) {
  return [
    usageCommand({ llm }),
    ...budgetCommands({ targetLookup, llm, keys, tokens }),
    ...llmCommands({ llm, addresses }),
  ];
}
