import type { IncomingMessage } from 'node:http';
import type { Vault } from '../db/vault.js';
import { cookieLine, readCookie } from '../edge/cookies.js';
import type { Outcome } from './desk.js';

/** The most JSON that still fits in a cookie after encryption and base64. */
const MAX_JSON_BYTES = 2800;
const KEPT_MS = 60_000;

/**
 * Carries a form's result to the next page in a cookie, so that reloading that page repeats nothing. The result can
 * contain a new token, so the cookie is encrypted, bound to one session, and cleared once shown.
 */
export interface Outcomes {
  /** Returns the Set-Cookie value that carries `lines`. */
  pack(session: string, lines: string[]): string;
  unpack(session: string, request: IncomingMessage): Outcome | undefined;
}

export const NO_OUTCOME = cookieLine('outcome', '', 0);

export function createOutcomes({ vault }: { vault: Vault }): Outcomes {
  return {
    pack(session, all) {
      // Drop lines from the start, because a command's result comes after its progress.
      const lines = all.map((line) => line.slice(0, 400));
      while (Buffer.byteLength(JSON.stringify(lines)) > MAX_JSON_BYTES) lines.shift();
      const sealed = vault.seal(`outcome of ${session}`, JSON.stringify(lines));
      return cookieLine('outcome', sealed.toString('base64url'), Date.now() + KEPT_MS);
    },
    unpack(session, request) {
      const held = readCookie(request, 'outcome');
      if (!held) return undefined;
      try {
        return { ok: true, lines: JSON.parse(vault.unseal(`outcome of ${session}`, Buffer.from(held, 'base64url'))) };
      } catch {
        return undefined;
      }
    },
  };
}
