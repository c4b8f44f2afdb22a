import { LRUCache } from 'lru-cache';
import { bearerToken, type Tokens } from '../accounts/tokens.js';
import type { Changes } from '../db/changes.js';
import type { Db } from '../db/schema.js';
import type { Machine } from '../machines/records.js';
import type { Payer } from './book.js';
import { Refusal } from './refusal.js';

/**
 * Identifies who pays for a call. Each method throws an `LlmError` if nobody can be billed. Results are cached, so a
 * repeat needs no query.
 */
export interface Payers {
  /** Identifies an external caller by the token in either of the headers that the vendors' SDKs use. */
  ofToken(headers: { authorization?: string; 'x-api-key'?: string | string[] }): Promise<Payer>;
  /** Identifies a caller by the machine whose tunnel the call came through. */
  ofMachine(machine: Machine): Promise<Payer>;
  /** Identifies the payer for a visitor's call through a site's proxy route. */
  ofSite(appId: string): Promise<Payer>;
}

/** The `source` under which the calls of a machine or app are recorded. */
export const sourceOf = (id: string): string => `machine ${id}`;

function closed(what: string, command: string): Refusal {
  return new Refusal(403, { code: 'llm_off', message: `${what} has no LLM access.`, fix: 'To turn it on', command });
}

export function createPayers({ db, changes, tokens }: { db: Db; changes: Changes; tokens: Tokens }): Payers {
  const known = new LRUCache<string, Promise<Payer | Refusal>>({ max: 10_000 });
  for (const topic of ['machine', 'app'] as const) changes.subscribe(topic, () => known.clear());
  const gone = (): Refusal => new Refusal(403, { code: 'not_found', message: 'This machine has been removed.' });

  async function ofOwnMachine(id: string): Promise<Payer | Refusal> {
    const row = await db.selectFrom('machines').selectAll().where('id', '=', id).executeTakeFirst();
    if (!row) return gone();
    if (!row.llm) return closed(row.name ?? 'This machine', `set ${row.name ?? 'NAME'} llm=on`);
    // All unnamed, temporary machines share one source.
    const [source, sourceName] = row.name === null ? ['machine', '(run)'] : [sourceOf(id), row.name];
    return { accountId: row.owner_id, fingerprint: row.billed_to ?? row.fingerprint, source, sourceName };
  }

  /** A preview's calls count against its parent's budget. */
  async function ofApp(id: string, isBuild: boolean): Promise<Payer | Refusal> {
    const app = await db.selectFrom('apps').selectAll().where('id', '=', id).executeTakeFirst();
    if (!app) return gone();
    if (!app.llm) return closed(app.name, `set ${app.name} llm=on`);
    if (isBuild && !app.llm_builds) return closed(`A build of ${app.name}`, `set ${app.name} llm-builds=on`);
    return {
      accountId: app.owner_id,
      fingerprint: app.billed_to,
      source: sourceOf(app.parent_id ?? id),
      sourceName: app.name,
    };
  }

  async function recall(id: string, find: () => Promise<Payer | Refusal>): Promise<Payer> {
    const finding = known.get(id) ?? find();
    known.set(id, finding);
    const found = await finding.catch((error: unknown) => {
      known.delete(id);
      throw error;
    });
    if (found instanceof Refusal) throw found;
    return found;
  }

  return {
    async ofToken({ authorization, 'x-api-key': apiKey = '' }) {
      const token = bearerToken(authorization) ?? bearerToken(`Bearer ${apiKey}`);
      const bearer = token === undefined ? undefined : await tokens.check(token);
      const howTo = { fix: 'To make one', command: 'token create --scope llm' };
      if (bearer?.scopes.includes('llm')) {
        const source = `token ${bearer.id}`;
        return { accountId: bearer.accountId, fingerprint: bearer.fingerprint, source, sourceName: source };
      }
      if (bearer)
        throw new Refusal(403, { code: 'forbidden', message: "That token does not have the scope 'llm'.", ...howTo });
      const why = `${authorization}${apiKey}`.includes('SHA256:')
        ? 'A fingerprint is public, so it cannot be used as one.'
        : 'This is not one, or it has expired or been revoked.';
      throw new Refusal(401, {
        code: 'invalid_api_key',
        message: `The API key must be a Berth token. ${why}`,
        ...howTo,
      });
    },
    ofMachine: ({ id, app_id: appId, purpose }) =>
      recall(id, () => (appId ? ofApp(appId, purpose === 'build') : ofOwnMachine(id))),
    ofSite: async (appId) => ({ ...(await recall(appId, () => ofApp(appId, false))), visitor: true }),
  };
}
