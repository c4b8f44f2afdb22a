import { LRUCache } from 'lru-cache';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { LlmError } from './llm-errors.js';
import type { Provider } from './models.js';

interface Row {
  provider: string;
  url: string;
  key: Buffer;
  created_at: Date;
}

/** Stores the API keys that accounts supply for providers. Calls made with these keys are metered but not charged. */
export interface AccountProviderKeys {
  /**
   * Returns the account's key for a provider, if any. Throws if the provider's URL has changed since the key was set,
   * so that the key is never sent to an address that its owner did not agree to.
   */
  get(accountId: string, provider: Provider): Promise<string | undefined>;
  list(accountId: string): Promise<{ provider: string; url: string; createdAt: string }[]>;
  set(accountId: string, provider: Provider, key: string): Promise<void>;
  remove(accountId: string, provider: string): Promise<void>;
}

export function createAccountProviderKeys({
  db,
  changes,
  vault,
}: {
  db: Db;
  changes: ChangeFeed;
  vault: Vault;
}): AccountProviderKeys {
  const cache = new LRUCache<string, Promise<Row[]>>({ max: 10_000 });
  const vaultLabel = (accountId: string, provider: string): string => `key of ${accountId} for ${provider}`;
  changes.subscribe('account', (id) => void (id === undefined ? cache.clear() : cache.delete(id)));

  function loadRows(accountId: string): Promise<Row[]> {
    const cached = cache.get(accountId);
    if (cached) return cached;
    const loading = db
      .selectFrom('provider_keys')
      .selectAll()
      .where('account_id', '=', accountId)
      .orderBy('provider')
      .execute();
    cache.set(accountId, loading);
    loading.catch(() => cache.delete(accountId));
    return loading;
  }

  return {
    async get(accountId, { name, url }) {
      const row = (await loadRows(accountId)).find((each) => each.provider === name);
      if (!row || row.url === url) return row && vault.unseal(vaultLabel(accountId, name), row.key);
      const message = `The provider ${name} has a new URL since you set your key, so the key was not sent.`;
      throw new LlmError(403, {
        code: 'provider_moved',
        message,
        fix: 'To use your key with the new URL',
        command: `llm key set ${name} < FILE`,
      });
    },
    list: async (accountId) =>
      (await loadRows(accountId)).map(({ provider, url, created_at }) => ({
        provider,
        url,
        createdAt: created_at.toISOString(),
      })),
    async set(accountId, { name, url }, key) {
      const row = {
        account_id: accountId,
        provider: name,
        url,
        key: vault.seal(vaultLabel(accountId, name), key),
        created_at: new Date(),
      };
      await db
        .insertInto('provider_keys')
        .values(row)
        .onConflict((conflict) => conflict.columns(['account_id', 'provider']).doUpdateSet(row))
        .execute();
      await changes.propagate('account', accountId);
    },
    async remove(accountId, provider) {
      const missing = (): Error =>
        new BerthError({
          code: 'not_found',
          message: `You have no key for ${quoted(provider)}.`,
          fix: 'To list them',
          command: 'llm key ls',
        });
      await db
        .deleteFrom('provider_keys')
        .where('account_id', '=', accountId)
        .where('provider', '=', provider)
        .returning('provider')
        .executeTakeFirstOrThrow(missing);
      await changes.propagate('account', accountId);
    },
  };
}
