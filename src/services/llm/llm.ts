import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import type { Logger } from 'pino';
import type { Addresses } from '../../config/addresses.js';
import type { Config } from '../../config/config.js';
import type { Limits } from '../../config/limits.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import { addCredit, type Credit } from '../../core/accounts/credit.js';
import type { Tokens } from '../../core/accounts/tokens.js';
import type { Meters } from '../../core/quotas/meters.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Database } from '../../storage/db/database.js';
import type { Vault } from '../../storage/db/vault.js';
import { type AccountProviderKeys, createAccountProviderKeys } from './account-provider-keys.js';
import { type Budgets, createBudgets } from './budgets.js';
import { createLedger } from './ledger.js';
import { createModelAdmin, type ModelAdmin } from './model-admin.js';
import { type ModelOffer, type Models, watchModels } from './models.js';
import { createPayers, type Payers } from './payers.js';
import { createLlmProxy, type LlmProxy } from './proxy.js';
import { createReservations, type Reservations } from './reservations.js';
import { createStoredResponses } from './stored-responses.js';
import { createUsageReports, type UsageReports } from './usage-reports.js';

/** The LLM proxy and its billing, as used by commands and interfaces. */
export interface Llm extends Pick<Reservations, 'onShortfall'> {
  proxy: LlmProxy;
  payers: Payers;
  models: Models;
  modelAdmin: ModelAdmin;
  ownKeys: AccountProviderKeys;
  budgets: Budgets;
  reports: UsageReports;
  /** Whether the account has credit, its own provider key, or access to a free model. */
  canSpend(accountId: string): Promise<boolean>;
  /** Adds credit to an account. Resolves to the new balance. */
  credit(credit: Credit): Promise<bigint>;
  close(): Promise<void>;
}

interface Options extends Pick<Database, 'db' | 'prepared'> {
  accounts: Accounts;
  tokens: Tokens;
  changes: ChangeFeed;
  vault: Vault;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

/** Starts the LLM service. Resolves once any calls that were in flight when this server last died have been settled. */
export async function openLlm({ data, peer, llm: settings }: Config, dependencies: Options): Promise<Llm> {
  const { accounts, tokens, changes, vault, addresses, limits, meters, log, db, prepared } = dependencies;
  const server = createHash('sha256')
    .update(`${hostname()} ${data}${peer?.address ?? ''}`)
    .digest('hex')
    .slice(0, 16);
  const ledger = createLedger({ prepared, server });
  const reservations = createReservations({ ledger, limits, log });
  const models = await watchModels(settings, { db, changes, vault });
  const payers = createPayers({ db, changes, tokens });
  const ownKeys = createAccountProviderKeys({ db, changes, vault });
  const storedResponses = createStoredResponses({ db, log });
  const proxy = createLlmProxy({
    reservations,
    storedResponses,
    accounts,
    changes,
    models,
    ownKeys,
    addresses,
    limits,
    meters,
    log,
  });
  await reservations.recover();
  return {
    proxy,
    payers,
    models,
    ownKeys,
    onShortfall: reservations.onShortfall,
    modelAdmin: createModelAdmin({ db, changes, vault, models }),
    budgets: createBudgets({ db, ledger }),
    reports: createUsageReports({ db }),
    async canSpend(accountId) {
      const isFree = ({ tiers }: ModelOffer): boolean => tiers?.get('')?.bands[0]?.rates.input === 0n;
      return (
        (await ledger.read(accountId)).balance > 0n ||
        (await ownKeys.list(accountId)).length > 0 ||
        models.priced().some(isFree)
      );
    },
    credit: (credit) => db.transaction().execute((trx) => addCredit(trx, credit)),
    close: () => proxy.close().then(reservations.close),
  };
}
