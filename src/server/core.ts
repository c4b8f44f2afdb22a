import { createMembers } from '../core/access/members.js';
import { createPermissions } from '../core/access/permissions.js';
import { createShareLinks } from '../core/access/share-links.js';
import { createSitePasswords } from '../core/access/site-passwords.js';
import { createAccounts } from '../core/accounts/accounts.js';
import { watchAdminKeys } from '../core/accounts/admin-keys.js';
import { createAudit } from '../core/accounts/audit.js';
import { createEnrolment } from '../core/accounts/enrolment.js';
import { createKeys } from '../core/accounts/keys.js';
import { createLogins } from '../core/accounts/logins.js';
import { createSessions } from '../core/accounts/sessions.js';
import { createTokens } from '../core/accounts/tokens.js';
import { createApps } from '../core/apps/apps.js';
import { createAppVariables } from '../core/apps/env-vars.js';
import { createAppLogs } from '../core/apps/logs.js';
import { createPreviews } from '../core/apps/previews.js';
import { createReleases } from '../core/apps/releases.js';
import { createTiers } from '../core/quotas/tiers.js';
import type { ServerContext } from './context.js';
import type { Storage } from './storage.js';

/** Accounts, access control, and the records of sites and apps. */
export type Core = Awaited<ReturnType<typeof openCore>>;

export async function openCore({ config, limits, log, cleanup }: ServerContext, { storage }: { storage: Storage }) {
  const { signup } = config;
  const { db, changes, vault, repositories } = storage;
  const adminKeys = await watchAdminKeys({ path: config.adminKeys, log });
  cleanup.add(adminKeys.close);
  const audit = createAudit({ db, log });
  return {
    adminKeys,
    audit,
    accounts: createAccounts({ db, changes, audit, adminKeys, signup }),
    keys: createKeys({ db, changes }),
    tokens: createTokens({ db, changes, limits }),
    enrolment: createEnrolment({ db, audit, signup, limits }),
    sessions: createSessions({ db, changes, audit, limits }),
    logins: createLogins({ db, limits }),

    permissions: createPermissions({ db, changes }),
    members: createMembers({ db, changes, limits }),
    shareLinks: createShareLinks({ db, changes, limits }),
    sitePasswords: createSitePasswords({ limits }),

    apps: createApps({ db, changes, repositories, limits }),
    previews: createPreviews({ db, changes, limits }),
    releases: createReleases({ db, changes }),
    appVariables: createAppVariables({ db, vault }),
    appLogs: createAppLogs({ db, changes, limits, log }),
    tiers: createTiers({ db }),
  };
}
