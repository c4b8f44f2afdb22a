import type { CommandDependencies } from '../framework/dependencies.js';
import type { TargetLookup } from '../resources/target-lookup.js';
import { memberCommands } from './member-commands.js';
import { shareCommands } from './share-commands.js';

/** Lists the commands that control who can reach a site, app or machine. */
export function listSharingCommands({
  targetLookup,
  permissions,
  members,
  shareLinks,
  apps,
  machines,
  sitePasswords,
  domains,
  certificates,
  addresses,
}: CommandDependencies & { targetLookup: TargetLookup }) {
  return [
    ...shareCommands({ targetLookup, permissions, members, shareLinks, apps, machines, sitePasswords }),
    ...memberCommands({ permissions, members, shareLinks, machines, domains, certificates, addresses }),
  ];
}
