import type { Insertable } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { type Models, type Provider, providerKeyName } from './models.js';

/** Lets an administrator change providers and prices. Each change applies to calls that start after it returns. */
export interface ModelAdmin {
  provider(name: string): Provider;
  /** Adds a provider, or replaces the one with the same name. */
  addProvider(provider: Pick<Provider, 'name' | 'protocol' | 'url' | 'key' | 'models'>): Promise<void>;
  /**
   * Removes a provider. Its prices, the keys that accounts set for it, and the ids of responses stored with it are
   * deleted too.
   */
  removeProvider(name: string): Promise<void>;
  setPrice(price: Insertable<Tables['prices']>): Promise<void>;
  removePrice(model: string, provider: string | undefined): Promise<void>;
  setMarkup(hundredthsOfAPercent: number): Promise<void>;
}

export function createModelAdmin({
  db,
  changes,
  vault,
  models,
}: {
  db: Db;
  changes: ChangeFeed;
  vault: Vault;
  models: Models;
}): ModelAdmin {
  async function applyChange(work: (trx: Db) => Promise<unknown>): Promise<void> {
    await db.transaction().execute(work);
    await changes.propagate('models', '');
  }

  function provider(name: string): Provider {
    const found = models.providers().find((each) => each.name === name);
    if (found) return found;
    const fix = `There are: ${models
      .providers()
      .map((each) => each.name)
      .join(', ')}.`;
    throw new BerthError({ code: 'not_found', message: `There is no provider ${quoted(name)}.`, fix });
  }

  function checkNotBuiltIn(name: string): void {
    if (name !== 'openai' && name !== 'anthropic') return;
    const variable = `BERTH_${name.toUpperCase()}`;
    throw new BerthError({
      code: 'reserved',
      message: `The provider ${name} is built in.`,
      fix: `It is set with ${variable}_URL and ${variable}_KEY.`,
    });
  }

  return {
    provider,
    addProvider: ({ key, ...rest }) =>
      applyChange((trx) => {
        checkNotBuiltIn(rest.name);
        const row = { ...rest, key: key === undefined ? null : vault.seal(providerKeyName(rest.name), key) };
        return trx
          .insertInto('providers')
          .values(row)
          .onConflict((conflict) => conflict.column('name').doUpdateSet(row))
          .execute();
      }),
    removeProvider: (name) =>
      applyChange(async (trx) => {
        checkNotBuiltIn(provider(name).name);
        await trx.deleteFrom('providers').where('name', '=', name).execute();
        for (const table of ['prices', 'provider_keys', 'stored_upstream'] as const)
          await trx.deleteFrom(table).where('provider', '=', name).execute();
      }),
    setPrice: (price) =>
      applyChange(async (trx) => {
        const { protocol } = provider(price.provider);
        // A price also decides which provider gets the model's calls. A model can therefore have only one price among
        // the providers that share a protocol, so remove any other.
        const sameProtocol = models
          .providers()
          .filter((each) => each.protocol === protocol)
          .map(({ name }) => name);
        await trx.deleteFrom('prices').where('model', '=', price.model).where('provider', 'in', sameProtocol).execute();
        await trx.insertInto('prices').values(price).execute();
      }),
    removePrice: (model, name) =>
      applyChange((trx) => {
        const all = trx.deleteFrom('prices').where('model', '=', model).returning('model');
        const missing = (): Error =>
          new BerthError({
            code: 'not_found',
            message: `No price has been set for ${quoted(model)}.`,
            fix: 'To list them',
            command: 'admin price ls',
          });
        return (name === undefined ? all : all.where('provider', '=', name)).executeTakeFirstOrThrow(missing);
      }),
    setMarkup: (markup) => applyChange((trx) => trx.updateTable('llm_settings').set({ markup }).execute()),
  };
}
