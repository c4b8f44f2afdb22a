import { quote } from 'shlex';
import { VARIABLE_NAME } from '../../core/apps/env-var-names.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { cachedQuery } from '../../storage/db/cached-query.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { ProxyRoute } from '../../storage/db/services-schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { secretsNamedIn } from './proxy-routes.js';

const MAX_SECRETS = 50;
const MAX_ORIGINS = 10;
/** A secret has at least 8 characters. A shorter one would be redacted from responses that contain it by chance. */
const SECRET_VALUE_PATTERN = /^[!-~][ -~]{6,3998}[!-~]$/;

export interface SecretSummary {
  key: string;
  hosts: string[];
  updatedAt: string;
}

/**
 * Stores the secrets of a site's proxy routes. Unlike an app's environment variables, they reach no build or process
 * and cannot be read back. Each is sent only to the hosts that were named when it was set, so someone who can edit
 * berth.json cannot steal it by changing a route's URL.
 */
export interface ProxySecrets {
  list(appId: string): Promise<SecretSummary[]>;
  set(appId: string, key: string, value: string, hosts: string[]): Promise<SecretSummary>;
  remove(appId: string, key: string): Promise<void>;
  /** Returns the secrets that a route refers to. Throws if one is missing or is not allowed for the route's host. */
  forRoute(app: { id: string; name: string }, route: ProxyRoute): Promise<Map<string, string>>;
}

/** Converts a host to an origin. A host without a scheme means HTTPS. */
function originOf(host: string): string {
  const withScheme = host.includes('://') ? host : `https://${host}`;
  const url = URL.canParse(withScheme) && !/[*,]/.test(host) && host.length < 300 ? new URL(withScheme) : undefined;
  if (url && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`) return url.origin;
  throw new UsageError({ message: `${quoted(host)} is not a host.`, fix: 'Name one exactly, such as api.example.com' });
}

const hostOf = (origin: string): string => origin.replace(/^https:\/\//, '');

function summarise({ key, origins, updated_at }: { key: string; origins: string[]; updated_at: Date }): SecretSummary {
  return { key, hosts: origins.map(hostOf), updatedAt: updated_at.toISOString() };
}

export function createProxySecrets({
  db,
  vault,
  changes,
}: {
  db: Db;
  vault: Vault;
  changes: ChangeFeed;
}): ProxySecrets {
  const loadRows = (appId: string) =>
    db.selectFrom('proxy_secrets').selectAll().where('app_id', '=', appId).orderBy('key').execute();
  const loadCached = cachedQuery(changes, ['app'], loadRows);
  const vaultLabel = (appId: string, key: string): string => `secret ${key} of ${appId}`;

  return {
    list: async (appId) => (await loadRows(appId)).map(summarise),
    async set(appId, key, value, hosts) {
      if (!VARIABLE_NAME.test(key))
        throw new UsageError({
          message: 'That is not a key.',
          fix: 'A key has only letters, digits and underscores. The value is sent separately.',
        });
      if (!SECRET_VALUE_PATTERN.test(value))
        throw new UsageError({
          message: 'A secret is one line of 8 to 4,000 ASCII characters.',
          fix: 'Send it alone, on standard input.',
        });
      const others = (await loadRows(appId)).filter((row) => row.key !== key);
      if (others.length >= MAX_SECRETS || hosts.length > MAX_ORIGINS) {
        const message = `A site can have ${MAX_SECRETS} secrets, each for up to ${MAX_ORIGINS} hosts.`;
        throw new BerthError({ code: 'limit', message, fix: 'Remove one first.' });
      }
      const origins = [...new Set(hosts.map(originOf))];
      const row = {
        app_id: appId,
        key,
        origins,
        sealed: vault.seal(vaultLabel(appId, key), value),
        updated_at: new Date(),
      };
      await db
        .insertInto('proxy_secrets')
        .values(row)
        .onConflict((conflict) => conflict.columns(['app_id', 'key']).doUpdateSet(row))
        .execute();
      await changes.propagate('app', appId);
      return summarise(row);
    },
    async remove(appId, key) {
      const missing = (): Error =>
        new BerthError({
          code: 'not_found',
          message: 'There is no such secret.',
          fix: "'proxy show NAME' lists them.",
        });
      const deletion = db.deleteFrom('proxy_secrets').where('app_id', '=', appId).where('key', '=', key);
      await deletion.returning('key').executeTakeFirstOrThrow(missing);
      await changes.propagate('app', appId);
    },
    async forRoute({ id, name }, route) {
      const [keys, origin] = [secretsNamedIn(route), route.llm ? '' : new URL(route.url).origin];
      const rows = keys.length > 0 ? await loadCached(id) : [];
      function decrypt(key: string): string {
        const row = rows.find((each) => each.key === key);
        if (row?.origins.includes(origin)) return vault.unseal(vaultLabel(id, key), row.sealed);
        throw new BerthError({
          code: 'not_set_up',
          message: row ? `The secret ${key} is not for ${hostOf(origin)}.` : `There is no secret ${key}.`,
          fix: 'To set it for that host',
          command: `proxy secret set ${name} ${key} --host ${quote(hostOf(origin))} < FILE`,
        });
      }
      return new Map(keys.map((key) => [key, decrypt(key)]));
    },
  };
}
