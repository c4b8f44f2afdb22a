import { createHash, createHmac, randomBytes, randomInt, timingSafeEqual } from 'node:crypto';

/** The alphabet for codes. It leaves out letters and digits that are easily confused. */
const CODE_ALPHABET = 'abcdefghjkmnpqrstuvwxyz23456789';

/** Generates a 256-bit secret, as 43 characters that are safe in a URL or a cookie. */
export const newSecret = (): string => randomBytes(32).toString('base64url');

/** Generates a short id that is not secret. Users refer to a token, link or session by this id. */
export const newId = (): string => randomBytes(6).toString('hex');

export const sha256Hex = (secret: string): string => createHash('sha256').update(secret).digest('hex');

/** Generates a code that is easy to read aloud or type. Each character carries almost five bits. */
export function readableCode(groups: number, length: number): string {
  const group = (): string => Array.from({ length }, () => CODE_ALPHABET[randomInt(CODE_ALPHABET.length)]).join('');
  return Array.from({ length: groups }, group).join('-');
}

/** Normalizes a typed code, ignoring case, spaces and hyphens. */
export const normalizeCode = (typed: string): string => typed.toLowerCase().replace(/[\s-]/g, '');

/**
 * Signs values so that a browser can carry them but not change them. A value signed for one purpose is invalid for any
 * other.
 */
export interface Signer {
  sign(purpose: string, value: object, until: number): string;
  /** Verifies a signed value. Returns undefined if it is forged or expired. */
  read<Value>(purpose: string, signed: string | undefined): (Value & { until: number }) | undefined;
}

export function createSigner(key: string): Signer {
  const signature = (purpose: string, body: string): string =>
    createHmac('sha256', key).update(`${purpose}\n${body}`).digest('base64url');
  return {
    sign(purpose, value, until) {
      const body = Buffer.from(JSON.stringify({ ...value, until })).toString('base64url');
      return `${body}.${signature(purpose, body)}`;
    },
    read(purpose, signed) {
      const [, body, given] = /^([\w-]+)\.([\w-]{43})$/.exec(signed ?? '') ?? [];
      if (!body || !given || !timingSafeEqual(Buffer.from(given), Buffer.from(signature(purpose, body))))
        return undefined;
      const value = JSON.parse(Buffer.from(body, 'base64url').toString());
      return value.until > Date.now() ? value : undefined;
    },
  };
}
