import type { Limits } from '../../config/limits.js';
import { lockAccountRow } from '../../core/accounts/account-lock.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import type { Db } from '../../storage/db/schema.js';
import type { CertificatePlan, CertificateRow } from './certificate-plan.js';

/**
 * Let's Encrypt limits an account's orders per 3 hours, and a registered domain's new certificates per week. Berth's
 * quotas use the same windows.
 */
const ORDER_WINDOW_SECONDS = 3 * 3600;
const WEEK_MS = 7 * 86_400_000;

/**
 * Limits each account's certificate orders, so that one tenant cannot use up the CA's rate limits, which all tenants
 * share. Call it before placing an order. It counts the order and resolves to undefined, or resolves to why the order
 * must wait and until when.
 */
export type OrderQuota = (
  name: string,
  owner: string,
  existing: CertificateRow | undefined,
) => Promise<{ error: string; retry_at: Date } | undefined>;

export interface OrderQuotaOptions {
  db: Db;
  plan: CertificatePlan;
  accounts: Pick<Accounts, 'isAdmin'>;
  domain: string;
  limits: Limits;
}

export function createOrderQuota({ db, plan: { directory }, accounts, domain, limits }: OrderQuotaOptions): OrderQuota {
  const orders = createRateLimiter(limits.orders, ORDER_WINDOW_SECONDS);

  function takeWeeklyQuota(name: string, owner: string): ReturnType<OrderQuota> {
    return db.transaction().execute(async (trx) => {
      await lockAccountRow(trx, owner);
      const recent = trx
        .selectFrom('certificates')
        .select('ordered_at')
        .where('directory', '=', directory)
        .where('owner_id', '=', owner);
      const last = await recent
        .where('ordered_at', '>', new Date(Date.now() - WEEK_MS))
        .orderBy('ordered_at', 'desc')
        .offset(limits.subdomainCertificates - 1)
        .executeTakeFirst();
      if (last?.ordered_at) {
        const error = `One account gets ${limits.subdomainCertificates} new ones a week here. The operator can lift that with a wildcard.`;
        return { error, retry_at: new Date(last.ordered_at.getTime() + WEEK_MS) };
      }
      const taken = { owner_id: owner, ordered_at: new Date() };
      await trx
        .insertInto('certificates')
        .values({ ...taken, directory, name })
        .onConflict((conflict) => conflict.columns(['directory', 'name']).doUpdateSet(taken))
        .execute();
      return undefined;
    });
  }

  return async (name, owner, existing) => {
    if (existing?.order_url || (existing?.chain && existing.failures === 0)) return undefined;
    const isNewSubdomain = name.endsWith(`.${domain}`) && !existing?.ordered_at && !existing?.chain;
    const weeklyRefusal =
      isNewSubdomain && !(await accounts.isAdmin(owner)) ? await takeWeeklyQuota(name, owner) : undefined;
    const wait = weeklyRefusal ? 0 : await orders.consume(owner);
    const error = `This account has had ${limits.orders} certificates ordered in 3 hours, which is the limit.`;
    return wait > 0 ? { error, retry_at: new Date(Date.now() + wait * 1000) } : weeklyRefusal;
  };
}
