import type { Selectable } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { BerthError } from '../../lib/errors.js';
import { normalizeCode, readableCode, sha256Hex } from '../../lib/secrets.js';
import type { Db, Tables } from '../../storage/db/schema.js';

export type JoinCode = Selectable<Tables['join_codes']>;

export interface JoinCodeRequest {
  kind: JoinCode['kind'];
  seconds: number;
  /** The account that the key will be added to. Used only when `kind` is 'key'. */
  accountId?: string;
  /** The only key that may redeem the code. */
  fingerprint?: string;
  label?: string;
  /** If set, the joining key becomes a deploy key for this app. */
  appId?: string;
  /** The fingerprint of the key that requested the code. Unset for a code issued on the host. */
  madeBy?: string;
}

export interface IssuedJoinCode {
  code: string;
  expiresAt: string;
}

/** Creates a one-time code with which a key can join an account or create one. Only the code's hash is stored. */
export async function issueJoinCode(
  db: Db,
  request: JoinCodeRequest,
  limits: Pick<Limits, 'keys'>,
): Promise<IssuedJoinCode> {
  await db.deleteFrom('join_codes').where('expires_at', '<', new Date()).execute();
  if (request.accountId) {
    // At the limit, delete the oldest codes instead of refusing, so that a user can always get a new one.
    const own = db.selectFrom('join_codes').select('hash').where('account_id', '=', request.accountId);
    const surplus = own.orderBy('expires_at', 'desc').offset(limits.keys - 1);
    await db.deleteFrom('join_codes').where('hash', 'in', surplus).execute();
  }
  // The code has 99 bits of entropy, which is too many to guess.
  const code = readableCode(4, 5);
  const expires = new Date(Date.now() + request.seconds * 1000);
  await db
    .insertInto('join_codes')
    .values({
      hash: sha256Hex(normalizeCode(code)),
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

/**
 * Issues a code that makes a key an administrator, for the operator to use from the host. Any earlier code issued on
 * the host is revoked, because it may still be visible on a screen.
 */
export async function issueHostCode(db: Db, limits: Pick<Limits, 'keys'>): Promise<IssuedJoinCode> {
  await db.deleteFrom('join_codes').where('kind', '=', 'admin').where('made_by', 'is', null).execute();
  return issueJoinCode(db, { kind: 'admin', seconds: 86_400 }, limits);
}

/** Consumes a join code. Call this in a transaction, so that a failed join leaves the code usable. */
export async function consumeJoinCode(trx: Db, code: string, fingerprint: string): Promise<JoinCode> {
  const consumed = await trx
    .deleteFrom('join_codes')
    .where('hash', '=', sha256Hex(normalizeCode(code)))
    .where('expires_at', '>', new Date())
    .returningAll()
    .executeTakeFirst();
  if (!consumed) {
    const message = 'That code is wrong, used or expired.';
    throw new BerthError({ code: 'bad_code', message, fix: 'Check it for typos, or ask for a new one.' });
  }
  if (consumed.fingerprint && consumed.fingerprint !== fingerprint) {
    throw new BerthError({
      code: 'wrong_key',
      message: `That code is for the key ${consumed.fingerprint}, but you connected with ${fingerprint}.`,
      fix: 'Give ssh: -o IdentitiesOnly=yes -i KEY_FILE',
    });
  }
  return consumed;
}
