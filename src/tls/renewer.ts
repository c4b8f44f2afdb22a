import type { Updateable } from 'kysely';
import type { Logger } from 'pino';
import type { Tables } from '../db/schema.js';
import type { Vault } from '../db/vault.js';
import { errorMessage } from '../lib/errors.js';
import { type AcmeAccount, CaError } from './acme-account.js';
import { OrderFailed, obtain } from './acme-order.js';
import { type AllowanceOptions, createAllowance } from './allowance.js';
import type { Publisher } from './challenges.js';
import { ariId, readLeaf } from './leaf.js';
import type { Stored } from './plan.js';
import { backOffMs, renewalTime, windowCheckMs } from './schedule.js';

const MAX_ERROR_LENGTH = 500;

export interface Wanted {
  name: string;
  /** Null for the server's own certificate. */
  owner_id: string | null;
}

/**
 * Does whatever is due for one certificate (an order, a renewal or an ARI check), and stores the result or the failure.
 * The caller must hold the certificate's lock.
 */
export type Renewer = (wanted: Wanted, signal: AbortSignal) => Promise<void>;

interface Options extends AllowanceOptions {
  vault: Vault;
  account: AcmeAccount;
  byHttp: Publisher;
  byDns: Publisher;
  log: Logger;
}

/** Returns the label under which the vault seals a certificate's private key. */
export const keyName = (name: string): string => `certificate ${name}`;

const inMs = (ms: number): Date => new Date(Date.now() + ms);
const isDue = (time: Date | null): boolean => time === null || time.getTime() <= Date.now();

export function createRenewer(options: Options): Renewer {
  const { db, vault, plan, account, byHttp, byDns, log } = options;
  const { directory } = plan;
  const allowance = createAllowance(options);

  async function save(name: string, changed: Updateable<Tables['certificates']>): Promise<void> {
    await db
      .insertInto('certificates')
      .values({ ...changed, directory, name })
      .onConflict((conflict) => conflict.columns(['directory', 'name']).doUpdateSet(changed))
      .execute();
  }

  async function askForWindow({ name, chain, issued_at: issuedAt, renew_at: chosen }: Stored): Promise<void> {
    if (!chain || !issuedAt) return;
    const { life } = readLeaf(chain);
    // RFC 9773 forbids asking about an expired certificate.
    const id = isDue(life.end) ? undefined : await ariId(chain);
    const advice = await (id ? account.advice(id) : undefined)?.catch((error: unknown) => {
      log.warn({ name, reason: errorMessage(error) }, 'could not ask the CA when to renew');
    });
    await save(name, {
      check_at: inMs(windowCheckMs(advice?.retryAfterMs)),
      renew_at: advice ? renewalTime({ life, issuedAt, window: advice.window, chosen }) : chosen,
    });
  }

  async function order(name: string, before: Stored | undefined, signal: AbortSignal): Promise<void> {
    const isWildcard = name.startsWith('*.');
    const names = isWildcard ? [name, name.slice(2)] : [name];
    const { order_url: url, order_key: sealed, chain: old } = before ?? {};
    const { chain, key } = await obtain({
      ...{ account, names, signal },
      ...(isWildcard ? { kind: 'dns-01', publisher: byDns } : { kind: 'http-01', publisher: byHttp }),
      replaces: old ? await ariId(old) : undefined,
      earlier: url && sealed ? { url, key: vault.unseal(keyName(name), sealed) } : undefined,
      // Clear the back-off. Resuming an order costs nothing at the CA, so a restarted server need not wait.
      onPlaced: (placed) =>
        save(name, { order_url: placed.url, order_key: vault.seal(keyName(name), placed.key), retry_at: null }),
      onWarning: (reason) => log.warn({ name, reason }, 'a step of a certificate order failed'),
    });
    const leaf = readLeaf(chain);
    if (!leaf.isFor(key) || !names.every(leaf.covers)) throw new OrderFailed('The CA sent some other certificate.');
    const issuedAt = new Date();
    await save(name, {
      ...{ chain, key: vault.seal(keyName(name), key), issued_at: issuedAt, expires_at: leaf.life.end },
      ...{ renew_at: renewalTime({ life: leaf.life, issuedAt }), check_at: issuedAt },
      ...{ order_url: null, order_key: null, failures: 0, error: null, retry_at: null, limited: false },
    });
    log.info({ name, until: leaf.life.end }, 'got a certificate');
  }

  async function noteFailure(name: string, failures: number, error: unknown): Promise<void> {
    const refusal = error instanceof CaError ? error : undefined;
    const reachedCa = !refusal || (refusal.status > 0 && refusal.status < 500);
    const retry_at = inMs(Math.max(backOffMs(failures, reachedCa), refusal?.retryAfterMs ?? 0));
    const reason = errorMessage(error).replaceAll('\0', '').slice(0, MAX_ERROR_LENGTH);
    log.warn({ name, reason, retryAt: retry_at }, 'could not get a certificate');
    await save(name, {
      ...{ failures, error: reason, retry_at, limited: refusal?.status === 429 },
      ...(error instanceof OrderFailed && { order_url: null, order_key: null }),
    });
  }

  return async ({ name, owner_id: owner }, signal) => {
    const before = await plan.stored(name);
    if (before?.chain && isDue(before.check_at)) return askForWindow(before);
    if (before && !(isDue(before.renew_at) && isDue(before.retry_at))) return;

    const held = owner && (await allowance(name, owner, before));
    if (held) return save(name, { ...held, limited: false });

    // Store the back-off before ordering, so that a server that crashes here every time still backs off.
    const failures = (before?.failures ?? 0) + 1;
    if (!before?.order_url) await save(name, { retry_at: inMs(backOffMs(failures)), limited: false });
    await order(name, before, signal).catch(async (error: unknown) => {
      await (signal.aborted ? save(name, { retry_at: null }) : noteFailure(name, failures, error));
    });
  };
}
