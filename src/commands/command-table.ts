import { accountCommands } from './accounts/account-commands.js';
import { accountDataCommands, adminDeleteCommand } from './accounts/account-data-commands.js';
import { keyCommands } from './accounts/key-commands.js';
import { limitsCommand } from './accounts/limits-command.js';
import { loginCommands } from './accounts/login-commands.js';
import { tokenCommands } from './accounts/token-commands.js';
import { abuseCommands } from './admin/abuse-commands.js';
import { adminCommands } from './admin/admin-commands.js';
import { capacityCommands } from './admin/capacity-commands.js';
import { nodesCommand } from './admin/nodes-command.js';
import { statusCommand } from './admin/status-command.js';
import { createCommand } from './apps/create-command.js';
import { deployCommand } from './apps/deploy-command.js';
import { envCommands } from './apps/env-commands.js';
import { releaseCommands } from './apps/release-commands.js';
import { scaleCommand } from './apps/scale-command.js';
import { certificateCommands } from './domains/certificate-commands.js';
import { domainCommands } from './domains/domain-commands.js';
import type { Command } from './framework/command.js';
import { helpCommand } from './framework/help.js';
import { budgetCommands } from './llm/budget-commands.js';
import { creditCommands } from './llm/credit-commands.js';
import { llmCommands } from './llm/llm-commands.js';
import { priceCommands } from './llm/price-commands.js';
import { providerCommands } from './llm/provider-commands.js';
import { usageCommand } from './llm/usage-command.js';
import { imageCommands } from './machines/image-commands.js';
import { machineCommands } from './machines/machine-commands.js';
import { newMachineCommands } from './machines/new-machine-commands.js';
import { snapshotCommands } from './machines/snapshot-commands.js';
import { fileCommands } from './publish/file-commands.js';
import { publishCommands } from './publish/publish-commands.js';
import { uploadCommands } from './publish/upload-commands.js';
import { logsCommand } from './resources/logs-command.js';
import { processCommands } from './resources/process-commands.js';
import { setCommand } from './resources/set-command.js';
import { showCommand } from './resources/show-command.js';
import { targetCommands } from './resources/target-commands.js';
import { memberCommands } from './sharing/member-commands.js';
import { shareCommands } from './sharing/share-commands.js';
import { kvCommands } from './site-services/kv-commands.js';
import { proxyCommands } from './site-services/proxy-commands.js';
import { statsCommand } from './site-services/stats-command.js';
import { webhookCommands } from './webhooks/webhook-commands.js';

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
