import { abuseCommands } from './abuse-commands.js';
import { accountCommands } from './account-commands.js';
import { adminCommands } from './admin-commands.js';
import { budgetCommands } from './budget-commands.js';
import { capacityCommands } from './capacity-commands.js';
import { certificateCommands } from './certificate-commands.js';
import type { Command } from './command.js';
import { createCommand } from './create-command.js';
import { creditCommands } from './credit-commands.js';
import { deployCommand } from './deploy-command.js';
import { domainCommands } from './domain-commands.js';
import { envCommands } from './env-commands.js';
import { fileCommands } from './file-commands.js';
import { helpCommand } from './help.js';
import { imageCommands } from './image-commands.js';
import { keyCommands } from './key-commands.js';
import { kvCommands } from './kv-commands.js';
import { accountDataCommands, adminDeleteCommand } from './leaving-commands.js';
import { limitsCommand } from './limits-command.js';
import { llmCommands } from './llm-commands.js';
import { loginCommands } from './login-commands.js';
import { logsCommand } from './logs-command.js';
import { machineCommands } from './machine-commands.js';
import { memberCommands } from './member-commands.js';
import { targetCommands } from './name-commands.js';
import { newMachineCommands } from './new-commands.js';
import { nodesCommand } from './nodes-command.js';
import { priceCommands } from './price-commands.js';
import { processCommands } from './process-commands.js';
import { providerCommands } from './provider-commands.js';
import { proxyCommands } from './proxy-commands.js';
import { publishCommands } from './publish-commands.js';
import { releaseCommands } from './release-commands.js';
import { scaleCommand } from './scale-command.js';
import { setCommand } from './set-command.js';
import { shareCommands } from './share-commands.js';
import { showCommand } from './show-command.js';
import { snapshotCommands } from './snapshot-commands.js';
import { statsCommand } from './stats-command.js';
import { statusCommand } from './status-command.js';
import { tokenCommands } from './token-commands.js';
import { uploadCommands } from './upload-commands.js';
import { usageCommand } from './usage-command.js';
import { webhookCommands } from './webhook-commands.js';

/** The factory of each command group, in the order that `help` lists them. */
const GROUPS = [
  targetCommands,
  showCommand,
  logsCommand,
  createCommand,
  setCommand,
  deployCommand,
  publishCommands,
  releaseCommands,
  fileCommands,
  uploadCommands,
  statsCommand,
  kvCommands,
  proxyCommands,
  envCommands,
  processCommands,
  scaleCommand,
  newMachineCommands,
  machineCommands,
  shareCommands,
  memberCommands,
  domainCommands,
  snapshotCommands,
  imageCommands,
  usageCommand,
  budgetCommands,
  llmCommands,
  webhookCommands,
  accountCommands,
  accountDataCommands,
  limitsCommand,
  keyCommands,
  tokenCommands,
  loginCommands,
  adminCommands,
  adminDeleteCommand,
  statusCommand,
  nodesCommand,
  capacityCommands,
  abuseCommands,
  certificateCommands,
  creditCommands,
  priceCommands,
  providerCommands,
] as const;

/** The intersection of the options that the factories take. */
type CombinedOptions<Groups> = Groups extends readonly [(options: infer Options) => unknown, ...infer Rest]
  ? Options & CombinedOptions<Rest>
  : unknown;

/**
 * Creates every command. A factory uses its dependencies only when a command runs, so the docs generator can list the
 * commands without any.
 */
export function createCommandTable(dependencies: CombinedOptions<typeof GROUPS>): Command[] {
  const commands: Command[] = [helpCommand(() => commands), ...GROUPS.flatMap((group) => group(dependencies))];
  return commands;
}
