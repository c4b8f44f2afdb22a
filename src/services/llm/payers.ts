import { LRUCache } from 'lru-cache';
import { bearerToken, type Tokens } from '../../core/accounts/tokens.js';
import type { Machine } from '../../machines/index.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { Payer } from './balance-snapshot.js';
import { LlmError } from './llm-errors.js';

/**
 * Identifies who pays for a call. Each method throws an `LlmError` if nobody can be billed. Results are cached, so
 * further calls from the same caller need no database query.
 */
export interface Payers {
  /** Identifies an external caller by the token in either of the headers that the vendors' SDKs use. */
  forToken(headers: { authorization?: string; 'x-api-key'?: string | string[] }): Promise<Payer>;
  /** Identifies a caller by the machine whose tunnel the call came through. */
  forMachine(machine: Machine): Promise<Payer>;
  /** Identifies the payer for a visitor's call through a site's proxy route. */
  forSite(appId: string): Promise<Payer>;
}

/** The `source` under which the calls of a machine or app are recorded. */
export const machineSource = (id: string): string => `machine ${id}`;

function llmDisabledError(what: string, command: string): LlmError {
  return new LlmError(403, { code: 'llm_off', message: `${what} has no LLM access.`, fix: 'To turn it on', command });
}

export function createPayers({ db, changes, tokens }: { db: Db; changes: ChangeFeed; tokens: Tokens }): Payers {
  const cache = new LRUCache<string, Promise<Payer | LlmError>>({ max: 10_000 });
  for (const topic of ['machine', 'app'] as const) changes.subscribe(topic, () => cache.clear());
  const removedError = (): LlmError =>
    new LlmError(403, { code: 'not_found', message: 'This machine has been removed.' });

  async function loadMachinePayer(id: string): Promise<Payer | LlmError> {
    const row = await db.selectFrom('machines').selectAll().where('id', '=', id).executeTakeFirst();
    if (!row) return removedError();
    if (!row.llm) return llmDisabledError(row.name ?? 'This machine', `set ${row.name ?? 'NAME'} llm=on`);
    // The unnamed, temporary machines that `run` creates are all recorded under one `source`.
    const [source, sourceName] = row.name === null ? ['machine', '(run)'] : [machineSource(id), row.name];
    return { accountId: row.owner_id, fingerprint: row.billed_to ?? row.fingerprint, source, sourceName };
  }

  /** Loads the payer for an app's calls. A preview's calls count against its parent app's budget. */
  async function loadAppPayer(id: string, isBuild: boolean): Promise<Payer | LlmError> {
    const app = await db.selectFrom('apps').selectAll().where('id', '=', id).executeTakeFirst();
    if (!app) return removedError();
    if (!app.llm) return llmDisabledError(app.name, `set ${app.name} llm=on`);
    if (isBuild && !app.llm_builds) return llmDisabledError(`A build of ${app.name}`, `set ${app.name} llm-builds=on`);
    return {
      accountId: app.owner_id,
      fingerprint: app.billed_to,
      source: machineSource(app.parent_id ?? id),
      sourceName: app.name,
    };
  }

  async function getCached(id: string, find: () => Promise<Payer | LlmError>): Promise<Payer> {
    const pending = cache.get(id) ?? find();
    cache.set(id, pending);
    const found = await pending.catch((error: unknown) => {
      cache.delete(id);
      throw error;
    });
    if (found instanceof LlmError) throw found;
    return found;
  }

  return {
    async forToken({ authorization, 'x-api-key': apiKey = '' }) {
      const token = bearerToken(authorization) ?? bearerToken(`Bearer ${apiKey}`);
      const bearer = token === undefined ? undefined : await tokens.check(token);
      const howTo = { fix: 'To make one', command: 'token create --scope llm' };
      if (bearer?.scopes.includes('llm')) {
        const source = `token ${bearer.id}`;
        return { accountId: bearer.accountId, fingerprint: bearer.fingerprint, source, sourceName: source };
      }
      if (bearer)
        throw new LlmError(403, { code: 'forbidden', message: "That token does not have the scope 'llm'.", ...howTo });
      const why = `${authorization}${apiKey}`.includes('SHA256:')
        ? 'A fingerprint is public, so it cannot be used as one.'
        : 'This is not one, or it has expired or been revoked.';
      throw new LlmError(401, {
        code: 'invalid_api_key',
        message: `The API key must be a Berth token. ${why}`,
        ...howTo,
      });
    },
    forMachine: ({ id, app_id: appId, purpose }) =>
      getCached(id, () => (appId ? loadAppPayer(appId, purpose === 'build') : loadMachinePayer(id))),
    forSite: async (appId) => ({ ...(await getCached(appId, () => loadAppPayer(appId, false))), visitor: true }),
  };
}
