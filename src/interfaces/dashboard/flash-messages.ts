import type { IncomingMessage } from 'node:http';
import { readCookie, setCookieHeader } from '../../edge/http/cookies.js';
import type { Vault } from '../../storage/db/vault.js';
import type { FormOutcome } from './ui/page-context.js';

/** The most JSON that still fits in a cookie after encryption and base64. */
const MAX_JSON_BYTES = 2800;
const COOKIE_LIFETIME_MS = 60_000;

/**
 * Carries a form's result through the redirect to the next page, in a cookie, so that reloading that page does not
 * submit the form again. The result can contain a new token, so the cookie is encrypted, bound to one session, and
 * cleared once shown.
 */
export interface FlashMessages {
  /** Returns the Set-Cookie value that carries `lines`. */
  pack(session: string, lines: string[]): string;
  unpack(session: string, request: IncomingMessage): FormOutcome | undefined;
}

export const CLEAR_FLASH_COOKIE = setCookieHeader('outcome', '', 0);

export function createFlashMessages({ vault }: { vault: Vault }): FlashMessages {
  return {
    pack(session, all) {
      // If the lines do not fit in the cookie, drop the earliest, because a command's result comes after its progress
      // lines.
      const lines = all.map((line) => line.slice(0, 400));
      while (Buffer.byteLength(JSON.stringify(lines)) > MAX_JSON_BYTES) lines.shift();
      const sealed = vault.seal(`outcome of ${session}`, JSON.stringify(lines));
      return setCookieHeader('outcome', sealed.toString('base64url'), Date.now() + COOKIE_LIFETIME_MS);
    },
    unpack(session, request) {
      const cookie = readCookie(request, 'outcome');
      if (!cookie) return undefined;
      try {
        return { ok: true, lines: JSON.parse(vault.unseal(`outcome of ${session}`, Buffer.from(cookie, 'base64url'))) };
      } catch {
        return undefined;
      }
    },
  };
}
