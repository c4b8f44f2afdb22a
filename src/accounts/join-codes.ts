import type { Selectable } from 'kysely';
import type { Db, Tables } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { hashOf, plainCode, readableCode } from '../lib/secrets.js';

export type JoinCode = Selectable<Tables['join_codes']>;

export interface CodeRequest {
  kind: JoinCode['kind'];
  seconds: number;
  /** The account that a code of the kind 'key' adds a key to. */
  accountId?: string;
  /** The only key that may use it. */
  fingerprint?: string;
  label?: string;
  /** Makes the key that joins a deploy key for this app. */
  appId?: string;
  /** The key that asks. The host's own codes have none. */
  madeBy?: string;
}

export interface IssuedCode {
  code: string;
  expiresAt: string;
}

export async function issueCode(db: Db, request: CodeRequest, limits: Pick<Limits, 'keys'>): Promise<IssuedCode> {
  await db.deleteFrom('join_codes').where('expires_at', '<', new Date()).execute();
  if (request.accountId) {
    // The newest stay usable, so someone who keeps asking is never stuck.
    const own = db.selectFrom('join_codes').select('hash').where('account_id', '=', request.accountId);
    const surplus = own.orderBy('expires_at', 'desc').offset(limits.keys - 1);
    await db.deleteFrom('join_codes').where('hash', 'in', surplus).execute();
  }
  // 99 bits, which is beyond guessing.
  const code = readableCode(4, 5);
  const expires = new Date(Date.now() + request.seconds * 1000);
  await db
    .insertInto('join_codes')
    .values({
      hash: hashOf(plainCode(code)),
      kind: request.kind,
      account_id: request.accountId,
      fingerprint: request.fingerprint,
      label: request.label,
      made_by: request.madeBy,
      app_id: request.appId,
      expires_at: expires,
    })
    .execute();
  return { code, expiresAt: expires.toISOString() };
}

/** A code for an administrator, made on the host. It replaces any earlier one, which may still be on a screen. */
export async function issueHostCode(db: Db, limits: Pick<Limits, 'keys'>): Promise<IssuedCode> {
  await db.deleteFrom('join_codes').where('kind', '=', 'admin').where('made_by', 'is', null).execute();
  return issueCode(db, { kind: 'admin', seconds: 86_400 }, limits);
}

/** Uses a code up. Call it in a transaction, so that a join that fails leaves the code as it was. */
export async function takeCode(trx: Db, code: string, fingerprint: string): Promise<JoinCode> {
  const taken = await trx
    .deleteFrom('join_codes')
    .where('hash', '=', hashOf(plainCode(code)))
    .where('expires_at', '>', new Date())
    .returningAll()
    .executeTakeFirst();
  if (!taken) {
    const message = 'That code is wrong, used or expired.';
    throw new BerthError({ code: 'bad_code', message, fix: 'Check it for a slip, or ask for a new one.' });
  }
  if (taken.fingerprint && taken.fingerprint !== fingerprint) {
    throw new BerthError({
      code: 'wrong_key',
      message: `That code is for the key ${taken.fingerprint}, but you connected with ${fingerprint}.`,
      fix: 'Give ssh: -o IdentitiesOnly=yes -i KEY_FILE',
    });
  }
  return taken;
}
