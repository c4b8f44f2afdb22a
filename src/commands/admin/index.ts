import { adminDeleteCommand } from '../accounts/account-data-commands.js';
import { certificateCommands } from '../domains/certificate-commands.js';
import type { CommandDependencies } from '../framework/dependencies.js';
import { creditCommands } from '../llm/credit-commands.js';
import { priceCommands } from '../llm/price-commands.js';
import { providerCommands } from '../llm/provider-commands.js';
import { abuseCommands } from './abuse-commands.js';
import { adminCommands } from './admin-commands.js';
import { capacityCommands } from './capacity-commands.js';
import { nodesCommand } from './nodes-command.js';
import { statusCommand } from './status-command.js';

/** Lists every `admin` command, including those that are defined in a feature's folder. */
export function listAdminCommands({
  accounts,
  enrolment,
  audit,
  accountDeletion,
  db,
  machineHost,
  fleet,
  certificates,
  diskPaths,
  cluster,
  tiers,
  garbageCollector,
  abuseReports,
  llm,
  addresses,
  limits,
  meters,
}: CommandDependencies) {
  return [
    ...adminCommands({ accounts, enrolment, audit, addresses }),
    adminDeleteCommand({ accounts, accountDeletion }),
    statusCommand({ db, machineHost, fleet, certificates, diskPaths, limits, meters }),
    nodesCommand({ db, cluster, machineHost }),
    ...capacityCommands({ db, machineHost, tiers, accounts, garbageCollector }),
    ...abuseCommands({ abuseReports }),
    ...certificateCommands({ certificates }),
    ...creditCommands({ llm, accounts }),
    ...priceCommands({ llm }),
    ...providerCommands({ llm, addresses }),
  ];
}
