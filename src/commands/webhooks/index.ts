import type { CommandDependencies } from '../framework/dependencies.js';
import { webhookCommands } from './webhook-commands.js';

/** Lists the commands for webhooks. */
export function listWebhookCommands({ webhooks, permissions }: CommandDependencies) {
  return webhookCommands({ webhooks, permissions });
}
