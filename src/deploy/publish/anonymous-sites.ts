import { randomBytes } from 'node:crypto';
import type { Limits } from '../../config/limits.js';
import { lockAccountRow } from '../../core/accounts/account-lock.js';
import { ANONYMOUS_ACCOUNT_ID, anonymousCaller, type Caller } from '../../core/accounts/caller.js';
import { newToken } from '../../core/accounts/tokens.js';
import type { App, Apps } from '../../core/apps/apps.js';
import { generateFriendlyName } from '../../core/apps/friendly-name.js';
import { claimName } from '../../core/apps/names.js';
import { checkStorageQuota } from '../../core/quotas/storage-quota.js';
import { BerthError } from '../../lib/errors.js';
import { clientNetworkOf } from '../../lib/net/ip-addresses.js';
import { sha256Hex } from '../../lib/secrets.js';
import { createRateLimiter } from '../../lib/throttling/rate-limiter.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import type { AppControls } from '../pipeline/app-controls.js';
import type { DeployResult } from '../pipeline/deployer.js';
import type { Uploader, UploadRequest } from './uploader.js';

const DAY_SECONDS = 86_400;

/**
 * Manages sites published without an account. The publisher gets a claim token, with which they can update the site,
 * remove it or move it into an account.
 */
export interface AnonymousSites {
  publish(
    request: Omit<UploadRequest, 'name' | 'mode'>,
  ): Promise<DeployResult & { created: boolean; claimToken: string }>;
  /** Returns the caller that a claim token acts as, or undefined if the token is unknown or its site has expired. */
  authenticate(token: string, address: string): Promise<Caller | undefined>;
  /** Transfers the site to the caller's account, and removes its expiry date. */
  claim(caller: Caller, token: string): Promise<App>;
  /** Removes sites that expired more than `limits.anonymousTime` ago. Until then, an expired site answers 410. */
  sweep(): Promise<void>;
}

interface Options {
  db: Db;
  changes: ChangeFeed;
  apps: Apps;
  appControls: AppControls;
  uploader: Uploader;
  limits: Limits;
}

export function createAnonymousSites({ db, changes, apps, appControls, uploader, limits }: Options): AnonymousSites {
  const rateLimiter = createRateLimiter(limits.anonymousDaily, DAY_SECONDS);
  const byClaimToken = (from: Db, token: string) =>
    from.selectFrom('apps').selectAll().where('claim_hash', '=', sha256Hex(token)).where('expires_at', '>', new Date());

  return {
    async publish(request) {
      const network = clientNetworkOf(request.caller.address);
      const retryAfter = await rateLimiter.consume(network);
      if (retryAfter > 0) {
        throw new BerthError({
          code: 'rate_limited',
          message: `One address can publish ${limits.anonymousDaily} sites a day without an account.`,
          fix: 'Change one of those with its claim token, or send a token of your own.',
          data: { retryAfter },
        });
      }
      // The name is random, so that nobody can choose one that imitates someone else's.
      const name = `${generateFriendlyName(0)}-${randomBytes(4).toString('hex')}`;
      const claimToken = newToken();
      const anonymousSettings = {
        claim_hash: sha256Hex(claimToken),
        expires_at: new Date(Date.now() + limits.anonymousTime * 1000),
      };
      try {
        const settings = { ...request.settings, ...anonymousSettings };
        return { ...(await uploader.upload({ ...request, name, mode: 'create', settings })), claimToken };
      } catch (error) {
        // Remove the site if it was created. The publisher gets an error instead of the claim token, so they could
        // never fix or remove it.
        const created = await byClaimToken(db, claimToken).executeTakeFirst();
        if (created) await appControls.remove(created);
        await rateLimiter.refund(network);
        throw error;
      }
    },
    async authenticate(token, address) {
      const app = await byClaimToken(db, token).executeTakeFirst();
      return app && { ...anonymousCaller(address), onlyApp: { id: app.id, name: app.name } };
    },
    async claim(caller, token) {
      const id = await db.transaction().execute(async (trx) => {
        await lockAccountRow(trx, caller.accountId);
        const app = await byClaimToken(trx, token).forUpdate().executeTakeFirst();
        if (!app) {
          const message = 'That claim token is wrong or used, or its site has expired.';
          throw new BerthError({
            code: 'not_found',
            message,
            fix: 'Check it for typos. If you have used it before, the site is yours',
            command: 'ls',
          });
        }
        // Mark the name as free first, so that `claimName` runs the same checks as for any new name.
        await trx
          .updateTable('names')
          .set({ held_until: new Date(0) })
          .where('name', '=', app.name)
          .execute();
        await claimName(trx, app.name, caller, limits);
        const owned = { owner_id: caller.accountId, billed_to: caller.fingerprint, claim_hash: null, expires_at: null };
        await trx.updateTable('apps').set(owned).where('id', '=', app.id).execute();
        await checkStorageQuota(trx, caller.accountId, 0);
        return app.id;
      });
      await Promise.all([changes.propagate('app', id), changes.propagate('access', id)]);
      return apps.reload(id);
    },
    async sweep() {
      const cutoff = new Date(Date.now() - limits.anonymousTime * 1000);
      const old = db
        .selectFrom('apps')
        .selectAll()
        .where('owner_id', '=', ANONYMOUS_ACCOUNT_ID)
        .where('expires_at', '<', cutoff);
      for (const app of await old.execute()) await appControls.remove(app);
    },
  };
}
