import type { IncomingMessage } from 'node:http';
import type { Vault } from '../db/vault.js';
import { cookieLine, readCookie } from '../edge/cookies.js';
import type { Outcome } from './desk.js';

/** With encryption and base64, this is what fits in a cookie. */
const MAX_JSON_BYTES = 2800;
const KEPT_MS = 60_000;

/**
 * Carries what a form did to the page that comes next, so that reloading that repeats nothing. It can hold a new
 * token, so it is encrypted, for one session, and removed as it is shown.
 */
export interface Outcomes {
  /** The Set-Cookie line. */
  pack(session: string, lines: string[]): string;
  unpack(session: string, request: IncomingMessage): Outcome | undefined;
}

export const NO_OUTCOME = cookieLine('outcome', '', 0);

export function createOutcomes({ vault }: { vault: Vault }): Outcomes {
  return {
    pack(session, all) {
      // A command's result comes after its progress.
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
