import type { CommandDependencies } from '../framework/dependencies.js';
import { kvCommands } from './kv-commands.js';
import { proxyCommands } from './proxy-commands.js';
import { statsCommand } from './stats-command.js';

/** Lists the commands for a site's visit counts, key-value store and proxy routes. */
export function listSiteServiceCommands({ apps, siteServices, addresses }: CommandDependencies) {
  return [
    statsCommand({ apps, siteServices }),
    ...kvCommands({ apps, siteServices }),
    ...proxyCommands({ apps, siteServices, addresses }),
  ];
}
