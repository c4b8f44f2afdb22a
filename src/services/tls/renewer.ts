import type { Updateable } from 'kysely';
import type { Logger } from 'pino';
import { errorMessage } from '../../lib/errors.js';
import type { Tables } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import { type AcmeAccount, CaError } from './acme-account.js';
import type { ChallengePublisher } from './acme-challenges.js';
import { OrderFailedError, obtainCertificate } from './acme-order.js';
import type { CertificateRow } from './certificate-plan.js';
import { ariId, readLeafCertificate } from './leaf-certificate.js';
import { createOrderQuota, type OrderQuotaOptions } from './order-quota.js';
import { backOffMs, renewalTime, windowCheckMs } from './renewal-due-dates.js';

const MAX_ERROR_LENGTH = 500;

export interface NeededCertificate {
  name: string;
  /** Null for the server's own certificate. */
  owner_id: string | null;
}

/**
 * Does whatever is due for one certificate: orders it, renews it, or asks the CA when to renew it. The result or the
 * failure is stored. The caller must hold the certificate's lock.
 */
export type Renewer = (needed: NeededCertificate, signal: AbortSignal) => Promise<void>;

interface Options extends OrderQuotaOptions {
  vault: Vault;
  account: AcmeAccount;
  httpPublisher: ChallengePublisher;
  dnsPublisher: ChallengePublisher;
  log: Logger;
}

/** Returns the label under which the vault seals a certificate's private key. */
export const certificateKeyLabel = (name: string): string => `certificate ${name}`;

const inMs = (ms: number): Date => new Date(Date.now() + ms);
const isDue = (time: Date | null): boolean => time === null || time.getTime() <= Date.now();

export function createRenewer(options: Options): Renewer {
  const { db, vault, plan, account, httpPublisher, dnsPublisher, log } = options;
  const { directory } = plan;
  const takeQuota = createOrderQuota(options);

  async function save(name: string, changed: Updateable<Tables['certificates']>): Promise<void> {
    await db
      .insertInto('certificates')
      .values({ ...changed, directory, name })
      .onConflict((conflict) => conflict.columns(['directory', 'name']).doUpdateSet(changed))
      .execute();
  }

  async function refreshRenewalWindow({
    name,
    chain,
    issued_at: issuedAt,
    renew_at: chosen,
  }: CertificateRow): Promise<void> {
    if (!chain || !issuedAt) return;
    const { validity } = readLeafCertificate(chain);
    // RFC 9773 forbids asking about an expired certificate.
    const id = isDue(validity.end) ? undefined : await ariId(chain);
    const renewalInfo = await (id ? account.fetchRenewalInfo(id) : undefined)?.catch((error: unknown) => {
      log.warn({ name, reason: errorMessage(error) }, 'could not ask the CA when to renew');
    });
    await save(name, {
      check_at: inMs(windowCheckMs(renewalInfo?.retryAfterMs)),
      renew_at: renewalInfo ? renewalTime({ life: validity, issuedAt, window: renewalInfo.window, chosen }) : chosen,
    });
  }

  async function order(name: string, existing: CertificateRow | undefined, signal: AbortSignal): Promise<void> {
    const isWildcard = name.startsWith('*.');
    const names = isWildcard ? [name, name.slice(2)] : [name];
    const { order_url: url, order_key: sealed, chain: old } = existing ?? {};
    const { chain, key } = await obtainCertificate({
      ...{ account, names, signal },
      ...(isWildcard ? { kind: 'dns-01', publisher: dnsPublisher } : { kind: 'http-01', publisher: httpPublisher }),
      replaces: old ? await ariId(old) : undefined,
      resumeFrom: url && sealed ? { url, key: vault.unseal(certificateKeyLabel(name), sealed) } : undefined,
      // Store the order, and clear the retry delay that was saved before ordering. Resuming an order does not count
      // against the CA's limits, so a restarted server need not wait.
      onPlaced: (placed) =>
        save(name, {
          order_url: placed.url,
          order_key: vault.seal(certificateKeyLabel(name), placed.key),
          retry_at: null,
        }),
      onWarning: (reason) => log.warn({ name, reason }, 'a step of a certificate order failed'),
    });
    const leaf = readLeafCertificate(chain);
    if (!leaf.matchesKey(key) || !names.every(leaf.covers))
      throw new OrderFailedError('The CA sent some other certificate.');
    const issuedAt = new Date();
    await save(name, {
      ...{ chain, key: vault.seal(certificateKeyLabel(name), key), issued_at: issuedAt, expires_at: leaf.validity.end },
      ...{ renew_at: renewalTime({ life: leaf.validity, issuedAt }), check_at: issuedAt },
      ...{ order_url: null, order_key: null, failures: 0, error: null, retry_at: null, limited: false },
    });
    log.info({ name, until: leaf.validity.end }, 'got a certificate');
  }

  async function recordFailure(name: string, failures: number, error: unknown): Promise<void> {
    const refusal = error instanceof CaError ? error : undefined;
    const reachedCa = !refusal || (refusal.status > 0 && refusal.status < 500);
    const retry_at = inMs(Math.max(backOffMs(failures, reachedCa), refusal?.retryAfterMs ?? 0));
    const reason = errorMessage(error).replaceAll('\0', '').slice(0, MAX_ERROR_LENGTH);
    log.warn({ name, reason, retryAt: retry_at }, 'could not get a certificate');
    await save(name, {
      ...{ failures, error: reason, retry_at, limited: refusal?.status === 429 },
      ...(error instanceof OrderFailedError && { order_url: null, order_key: null }),
    });
  }

  return async ({ name, owner_id: owner }, signal) => {
    const existing = await plan.findStored(name);
    if (existing?.chain && isDue(existing.check_at)) return refreshRenewalWindow(existing);
    if (existing && !(isDue(existing.renew_at) && isDue(existing.retry_at))) return;

    const quotaRefusal = owner && (await takeQuota(name, owner, existing));
    if (quotaRefusal) return save(name, { ...quotaRefusal, limited: false });

    // Store the retry delay before ordering. A server that crashes during every order then still waits between
    // attempts.
    const failures = (existing?.failures ?? 0) + 1;
    if (!existing?.order_url) await save(name, { retry_at: inMs(backOffMs(failures)), limited: false });
    await order(name, existing, signal).catch(async (error: unknown) => {
      await (signal.aborted ? save(name, { retry_at: null }) : recordFailure(name, failures, error));
    });
  };
}
