import { isReservedGuestPort } from '../../config/guest-ports.js';
import { UsageError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { formatBytes } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { type App, appRemovedError } from './apps.js';
import { type EnvVariables, isSettableVariable, MAX_VARIABLES, VARIABLE_NAME } from './env-var-names.js';

/** Each value must fit in the single SSH packet that carries it to the guest. */
const MAX_VALUE_BYTES = 30_000;
export const MAX_TOTAL_BYTES = 200_000;

/** Stores an app's environment variables, encrypted. Errors never include a value. */
export interface AppVariables {
  /** Decrypts the `env` column of an app or of one of its releases. */
  decrypt(appId: string, sealed: Buffer | null): EnvVariables;
  /** Returns true if the app's current environment variables differ from those that the release was created with. */
  changedSince(app: App, release: { env: Buffer | null }): boolean;
  /** Sets variables, and removes those whose value is undefined. Resolves to the names whose values changed. */
  change(app: App, changes: Map<string, string | undefined>): Promise<string[]>;
}

function checkVariable(name: string, value: string): void {
  const refuse = (message: string, fix: string): never => {
    throw new UsageError({ message: `${message} Nothing was changed.`, fix });
  };
  if (!VARIABLE_NAME.test(name))
    refuse(
      'That is not KEY=VALUE.',
      'A key has up to 128 letters, digits and underscores, and cannot start with a digit.',
    );
  if (!isSettableVariable(name) || name === 'BERTH_RELEASE')
    refuse(`${quoted(name)} is set by Berth.`, 'Leave it out.');
  if (value.includes('\0')) refuse(`${name} has a zero byte.`, 'Encode it, for example with base64.');
  if (Buffer.byteLength(value) > MAX_VALUE_BYTES)
    refuse(`${name} is longer than ${formatBytes(MAX_VALUE_BYTES)}, which is the limit.`, 'Split it in parts.');
  if (name === 'PORT' && !(/^[1-9]\d*$/.test(value) && Number(value) < 65_536 && !isReservedGuestPort(Number(value))))
    refuse('PORT must be a number from 1 to 65535, outside 22022 to 22031.', 'If it is not set, it is 8080.');
}

export function createAppVariables({ db, vault }: { db: Db; vault: Vault }): AppVariables {
  const sealLabel = (appId: string): string => `variables of ${appId}`;
  const decrypt = (appId: string, sealed: Buffer | null): EnvVariables =>
    sealed ? (JSON.parse(vault.unseal(sealLabel(appId), sealed)) as EnvVariables) : {};

  return {
    decrypt,
    changedSince: (app, release) =>
      JSON.stringify(decrypt(app.id, app.env)) !== JSON.stringify(decrypt(app.id, release.env)),
    change({ id }, changes) {
      for (const [name, value] of changes) if (value !== undefined) checkVariable(name, value);
      return db.transaction().execute(async (trx) => {
        const row = trx.selectFrom('apps').select('env').where('id', '=', id).forNoKeyUpdate();
        const before = new Map(Object.entries(decrypt(id, (await row.executeTakeFirstOrThrow(appRemovedError)).env)));
        const after = [...new Map([...before, ...changes])].filter(([, value]) => value !== undefined).sort();
        const json = JSON.stringify(Object.fromEntries(after));
        if (after.length > MAX_VARIABLES || Buffer.byteLength(json) > MAX_TOTAL_BYTES) {
          const message = `An app can have ${MAX_VARIABLES} variables, of ${formatBytes(MAX_TOTAL_BYTES)} together. Nothing was changed.`;
          throw new UsageError({ message, fix: 'Remove some first.' });
        }
        await trx
          .updateTable('apps')
          .set({ env: vault.seal(sealLabel(id), json) })
          .where('id', '=', id)
          .execute();
        return [...changes].filter(([name, value]) => before.get(name) !== value).map(([name]) => name);
      });
    },
  };
}
