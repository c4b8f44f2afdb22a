import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Members } from '../../core/access/members.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { ShareLinks } from '../../core/access/share-links.js';
import type { SitePasswords } from '../../core/access/site-passwords.js';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Enrolment } from '../../core/accounts/enrolment.js';
import type { Keys } from '../../core/accounts/keys.js';
import type { Logins } from '../../core/accounts/logins.js';
import type { Sessions } from '../../core/accounts/sessions.js';
import type { Tokens } from '../../core/accounts/tokens.js';
import type { Apps } from '../../core/apps/apps.js';
import type { AppVariables } from '../../core/apps/env-vars.js';
import type { AppLogs } from '../../core/apps/logs.js';
import type { Previews } from '../../core/apps/previews.js';
import type { Releases } from '../../core/apps/releases.js';
import type { Meters } from '../../core/quotas/meters.js';
import type { Tiers } from '../../core/quotas/tiers.js';
import type { ActiveDeploys } from '../../deploy/pipeline/active-deploys.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import type { Deployer } from '../../deploy/pipeline/deployer.js';
import type { GarbageCollector } from '../../deploy/pipeline/garbage-collector.js';
import type { AbuseReports } from '../../deploy/publish/abuse-reports.js';
import type { AnonymousSites } from '../../deploy/publish/anonymous-sites.js';
import type { Fork } from '../../deploy/publish/fork.js';
import type { ReleaseSourceReader } from '../../deploy/publish/release-source.js';
import type { ResumableUploads } from '../../deploy/publish/resumable-uploads.js';
import type { Uploader } from '../../deploy/publish/uploader.js';
import type { Runner } from '../../deploy/runner/runner.js';
import type { Network } from '../../lib/net/ip-addresses.js';
import type { Environments, Fleet, MachineHost, UserMachines, Workloads } from '../../machines/index.js';
import type { AccountDeletion } from '../../ops/account-data/account-deletion.js';
import type { AccountExporter } from '../../ops/account-data/account-export.js';
import type { Domains } from '../../services/domains/domains.js';
import type { DomainChecks } from '../../services/domains/ownership-checks.js';
import type { Llm } from '../../services/llm/llm.js';
import type { SiteServices } from '../../services/site-services/services.js';
import type { Certificates } from '../../services/tls/certificates.js';
import type { Webhooks } from '../../services/webhooks/webhooks.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { Db } from '../../storage/db/schema.js';
import type { Repositories } from '../../storage/git/repositories.js';

/**
 * The parts of the server that commands use. The `index.ts` of each command folder picks from these, so that each
 * group of commands receives only the parts that it needs.
 */
export interface CommandDependencies {
  // Storage
  db: Db;
  blobs: BlobStore;
  repositories: Repositories;
  /** Defined if other servers share this database. Commands only check whether it is present. */
  cluster: object | undefined;

  // Accounts and access
  accounts: Accounts;
  audit: Audit;
  enrolment: Enrolment;
  keys: Keys;
  logins: Logins;
  sessions: Sessions;
  tokens: Tokens;
  members: Members;
  permissions: Permissions;
  shareLinks: ShareLinks;
  sitePasswords: SitePasswords;
  meters: Meters;
  tiers: Tiers;

  // Sites and apps
  apps: Apps;
  appLogs: AppLogs;
  appVariables: AppVariables;
  previews: Previews;
  releases: Releases;

  // Machines
  environments: Environments;
  fleet: Fleet;
  machineHost: MachineHost;
  machines: UserMachines;
  workloads: Workloads;

  // Services
  certificates: Certificates;
  domains: Domains;
  domainChecks: DomainChecks;
  llm: Llm;
  siteServices: SiteServices;
  webhooks: Webhooks;

  // Deploys
  abuseReports: AbuseReports;
  activeDeploys: ActiveDeploys;
  anonymousSites: AnonymousSites;
  appControls: AppControls;
  deployer: Deployer;
  fork: Fork;
  garbageCollector: GarbageCollector;
  releaseSources: ReleaseSourceReader;
  resumableUploads: ResumableUploads;
  runner: Runner;
  uploader: Uploader;

  // Account export and deletion
  accountDeletion: AccountDeletion;
  accountExporter: AccountExporter;

  // Configuration
  addresses: Addresses;
  diskPaths: { data: string; storage: string };
  limits: Limits;
  trustedProxies: Network[];
}
