import type { CommandDependencies } from '../framework/dependencies.js';
import { domainCommands } from './domain-commands.js';

/** Lists the commands for custom domains. */
export function listDomainCommands({
  domains,
  domainChecks,
  certificates,
  permissions,
  addresses,
}: CommandDependencies) {
  return domainCommands({ domains, domainChecks, certificates, permissions, addresses });
}
