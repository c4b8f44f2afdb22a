import { createHash } from 'node:crypto';
import { hostname } from 'node:os';
import type { Logger } from 'pino';
import type { Accounts } from '../accounts/accounts.js';
import type { Tokens } from '../accounts/tokens.js';
import type { Changes } from '../db/changes.js';
import type { Database } from '../db/database.js';
import type { Vault } from '../db/vault.js';
import type { Addresses } from '../lib/addresses.js';
import type { Config } from '../lib/config.js';
import type { Limits } from '../lib/limits.js';
import type { Meters } from '../lib/meters.js';
import { type Budgets, createBudgets } from './budgets.js';
import { addCredit, type Credit } from './credits.js';
import { createLedger } from './ledger.js';
import { createModelAdmin, type ModelAdmin } from './model-admin.js';
import { type Models, type Offer, watchModels } from './models.js';
import { createOwnKeys, type OwnKeys } from './own-keys.js';
import { createPayers, type Payers } from './payers.js';
import { createLlmProxy, type LlmProxy } from './proxy.js';
import { createReports, type Reports } from './reports.js';
import { createStored } from './stored.js';
import { createTeller, type Teller } from './teller.js';

/** The LLM proxy and its billing, as used by commands and interfaces. */
export interface Llm extends Pick<Teller, 'onShortfall'> {
  proxy: LlmProxy;
  payers: Payers;
  models: Models;
  modelAdmin: ModelAdmin;
  ownKeys: OwnKeys;
  budgets: Budgets;
  reports: Reports;
  /** Whether the account has credit, its own provider key, or access to a free model. */
  canSpend(accountId: string): Promise<boolean>;
  /** Adds credit to an account. Resolves to the new balance. */
  credit(credit: Credit): Promise<bigint>;
  close(): Promise<void>;
}

interface Options extends Pick<Database, 'db' | 'prepared'> {
  accounts: Accounts;
  tokens: Tokens;
  changes: Changes;
  vault: Vault;
  addresses: Addresses;
  limits: Limits;
  meters: Meters;
  log: Logger;
}

/** Starts the LLM service. Resolves once any calls that were in flight when this server last died have been settled. */
export async function openLlm({ data, place, llm: settings }: Config, below: Options): Promise<Llm> {
  const ledger = createLedger({
    ...below,
    server: createHash('sha256')
      .update(`${hostname()} ${data}${place?.address ?? ''}`)
      .digest('hex')
      .slice(0, 16),
  });
  const parts = {
    ...below,
    ledger,
    teller: createTeller({ ...below, ledger }),
    models: await watchModels(settings, below),
    payers: createPayers(below),
    ownKeys: createOwnKeys(below),
    stored: createStored(below),
  };
  const { teller, models, payers, ownKeys } = parts;
  const proxy = createLlmProxy(parts);
  await teller.recover();
  return {
    ...{ proxy, payers, models, ownKeys },
    onShortfall: teller.onShortfall,
    modelAdmin: createModelAdmin(parts),
    budgets: createBudgets(parts),
    reports: createReports(below),
    async canSpend(accountId) {
      const isFree = ({ tiers }: Offer): boolean => tiers?.get('')?.bands[0]?.rates.input === 0n;
      return (
        (await ledger.read(accountId)).balance > 0n ||
        (await ownKeys.list(accountId)).length > 0 ||
        models.priced().some(isFree)
      );
    },
    credit: (credit) => below.db.transaction().execute((trx) => addCredit(trx, credit)),
    close: () => proxy.close().then(teller.close),
  };
}
