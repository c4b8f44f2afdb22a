import type { CommandDependencies } from '../framework/dependencies.js';
import { accountCommands } from './account-commands.js';
import { accountDataCommands } from './account-data-commands.js';
import { keyCommands } from './key-commands.js';
import { limitsCommand } from './limits-command.js';
import { loginCommands } from './login-commands.js';
import { tokenCommands } from './token-commands.js';

/** Lists the commands for the caller's account and credentials. */
export function listAccountCommands({
  accounts,
  audit,
  accountExporter,
  accountDeletion,
  keys,
  enrolment,
  permissions,
  apps,
  tokens,
  certificates,
  logins,
  sessions,
  trustedProxies,
  addresses,
  limits,
}: CommandDependencies) {
  return [
    ...accountCommands({ accounts, audit }),
    ...accountDataCommands({ accountExporter, accountDeletion, addresses }),
    limitsCommand({ limits }),
    ...keyCommands({ keys, enrolment, permissions, apps, audit, addresses }),
    ...tokenCommands({ tokens, apps, permissions, certificates, addresses }),
    ...loginCommands({ logins, sessions, trustedProxies, addresses }),
  ];
}
