import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { BerthError } from '../../lib/errors.js';
import type { Db } from './schema.js';

/** The format version. A sealed value consists of this byte, a nonce, an AES-256-GCM tag and the ciphertext. */
const VERSION = 1;
const NONCE_END = 1 + 12;
const TAG_END = NONCE_END + 16;

/** The server's own secrets, encrypted in the database so that every server sharing it has the same ones. */
export interface Vault {
  /**
   * Returns the named secret, creating it on first use. If several servers race to create it, all get the same value.
   */
  getOrCreate(name: string, create: () => Promise<string>): Promise<string>;
  /** Encrypts a value that is stored elsewhere. It can be decrypted only with the same name. */
  seal(name: string, value: string): Buffer;
  unseal(name: string, sealed: Buffer): string;
}

export function createVault({ db, secret }: { db: Db; secret: Buffer }): Vault {
  // The name is authenticated as additional data, so a value that is copied into another row cannot be decrypted.
  function seal(name: string, value: string): Buffer {
    const nonce = randomBytes(NONCE_END - 1);
    const cipher = createCipheriv('aes-256-gcm', secret, nonce).setAAD(Buffer.from(name));
    const body = Buffer.concat([cipher.update(value), cipher.final()]);
    return Buffer.concat([Buffer.of(VERSION), nonce, cipher.getAuthTag(), body]);
  }

  function unseal(name: string, sealed: Buffer): string {
    try {
      const cipher = createDecipheriv('aes-256-gcm', secret, sealed.subarray(1, NONCE_END));
      cipher.setAAD(Buffer.from(name)).setAuthTag(sealed.subarray(NONCE_END, TAG_END));
      return Buffer.concat([cipher.update(sealed.subarray(TAG_END)), cipher.final()]).toString();
    } catch {
      throw new BerthError({
        code: 'wrong_secret',
        message: 'The secrets in this database were encrypted with a different BERTH_SECRET.',
        fix: "Set BERTH_SECRET to the original: the file 'secret' in the first server's data folder holds it.",
      });
    }
  }

  return {
    seal,
    unseal,
    async getOrCreate(name, create) {
      const stored = db.selectFrom('secrets').select('sealed').where('name', '=', name);
      const found = await stored.executeTakeFirst();
      if (found) return unseal(name, found.sealed);
      await db
        .insertInto('secrets')
        .values({ name, sealed: seal(name, await create()) })
        .onConflict((conflict) => conflict.doNothing())
        .execute();
      return unseal(name, (await stored.executeTakeFirstOrThrow()).sealed);
    },
  };
}
