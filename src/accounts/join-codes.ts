import { createHash, randomInt } from 'node:crypto';
import type { Selectable } from 'kysely';
import type { Db, Tables } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';

/** No letters that look like digits. Twenty of these hold 99 bits, which is beyond guessing. */
const ALPHABET = 'abcdefghjkmnpqrstuvwxyz23456789';
const GROUPS = 4;
const GROUP_LENGTH = 5;

export type JoinCode = Selectable<Tables['join_codes']>;

export interface CodeRequest {
  kind: JoinCode['kind'];
  seconds: number;
  /** The account that a code of the kind 'key' adds a key to. */
  accountId?: string;
  /** The only key that may use it. */
  fingerprint?: string;
  label?: string;
  /** The key that asks. The host's own codes have none. */
  madeBy?: string;
}

export interface IssuedCode {
  code: string;
  expiresAt: string;
}

/** Case, spaces and hyphens do not count, so a code survives being read aloud or pasted. */
function hashOf(code: string): string {
  return createHash('sha256').update(code.toLowerCase().replace(/[\s-]/g, '')).digest('hex');
}

export async function issueCode(db: Db, request: CodeRequest, limits: Pick<Limits, 'keys'>): Promise<IssuedCode> {
  await db.deleteFrom('join_codes').where('expires_at', '<', new Date()).execute();
  if (request.accountId) {
    // The newest stay usable, so someone who keeps asking is never stuck.
    const own = db.selectFrom('join_codes').select('hash').where('account_id', '=', request.accountId);
    const surplus = own.orderBy('expires_at', 'desc').offset(limits.keys - 1);
    await db.deleteFrom('join_codes').where('hash', 'in', surplus).execute();
  }
  const group = (): string => Array.from({ length: GROUP_LENGTH }, () => ALPHABET[randomInt(ALPHABET.length)]).join('');
  const code = Array.from({ length: GROUPS }, group).join('-');
  const expires = new Date(Date.now() + request.seconds * 1000);
  await db
    .insertInto('join_codes')
    .values({
      hash: hashOf(code),
      kind: request.kind,
      account_id: request.accountId,
      fingerprint: request.fingerprint,
      label: request.label,
      made_by: request.madeBy,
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
    .where('hash', '=', hashOf(code))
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
