import { type Selectable, sql } from 'kysely';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import { formatMib } from '../../lib/text/units.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import { lockAccountRow } from '../accounts/account-lock.js';

export type Tier = Selectable<Tables['tiers']>;
export type TierResources = Omit<Tier, 'name' | 'credit' | 'storage_mib'>;

const RESOURCE_FORMATTERS: Record<keyof TierResources, (amount: number) => string> = {
  machines: (amount) => `${amount} machines`,
  cpus: (amount) => `${amount} CPUs`,
  memory_mib: (amount) => `${formatMib(amount)} of memory`,
  disk_mib: (amount) => `${formatMib(amount)} of disk`,
};

/** Manages tiers, which set the quotas of accounts. */
export interface Tiers {
  list(): Promise<Tier[]>;
  /** Updates a tier, or creates one that starts from the default tier's limits. */
  define(name: string, caps: Partial<Omit<Tier, 'name'>>): Promise<Tier>;
  assign(accountId: string, name: string): Promise<void>;
  /** Returns an account's tier, and how much of it is in use. */
  usage(accountId: string): Promise<{ tier: Tier; used: TierResources }>;
}

async function readUsage(db: Db, accountId: string): Promise<{ tier: Tier; used: TierResources }> {
  const accountTier = db.selectFrom('accounts').select('tier').where('id', '=', accountId);
  const tier = await db.selectFrom('tiers').selectAll().where('name', 'in', accountTier).executeTakeFirstOrThrow();
  const total = (column: string, table: string) =>
    sql<number>`(select coalesce(sum(${sql.raw(column)}), 0)::int from ${sql.table(table)} where owner_id = ${accountId})`;
  const machineTotal = (column: string) =>
    sql<number>`(select coalesce(sum(most), 0)::int from (
      select max(${sql.raw(column)} * coalesce((select web from apps where apps.id = app_id), 1)) as most from machines
      where owner_id = ${accountId} and purpose <> 'build' group by coalesce(app_id, id)) as counted)`;
  const stored = [total('used_mib', 'snapshots'), total('used_mib', 'images'), total('volume_mib', 'apps')];
  const used = await db
    .selectNoFrom([
      machineTotal('1').as('machines'),
      machineTotal('cpus').as('cpus'),
      machineTotal('memory_mib').as('memory_mib'),
      sql<number>`${sql.join([machineTotal('disk_mib'), ...stored], sql` + `)}`.as('disk_mib'),
    ])
    .executeTakeFirstOrThrow();
  return { tier, used };
}

/**
 * Throws unless the account's tier has room for `additional` resources. When called in a transaction, this locks the
 * account until the commit, so a concurrent request cannot use the same room.
 */
export async function checkTierQuota(trx: Db, accountId: string, additional: Partial<TierResources>): Promise<void> {
  await lockAccountRow(trx, accountId);
  const { tier, used } = await readUsage(trx, accountId);
  for (const [resource, describe] of Object.entries(RESOURCE_FORMATTERS) as [
    keyof TierResources,
    (amount: number) => string,
  ][]) {
    const extra = additional[resource] ?? 0;
    if (extra <= 0 || used[resource] + extra <= tier[resource]) continue;
    throw new BerthError({
      code: 'quota',
      message: `That would take you to ${describe(used[resource] + extra)}, and your tier (${tier.name}) allows ${describe(tier[resource])}. Apps and stopped machines count.`,
      fix: 'Remove or shrink something, or ask an administrator for another tier.',
    });
  }
}

/**
 * Returns an app's quota usage. `each` is what one replica counts as: for each resource, the most that any of the app's
 * machines has. `web` is the configured number of replicas.
 */
async function appUsage(trx: Db, appId: string | null): Promise<{ each: TierResources; web: number }> {
  const { rows } = await sql<TierResources & { web: number }>`
    select least(count(*), 1)::int as machines, coalesce(max(cpus), 0) as cpus, coalesce(max(memory_mib), 0) as memory_mib,
      coalesce(max(disk_mib), 0) as disk_mib, coalesce((select web from apps where id = ${appId}), 1) as web
    from machines where app_id = ${appId} and purpose = 'app'`.execute(trx);
  const { web, ...perReplica } = rows[0] as TierResources & { web: number };
  return { each: perReplica, web };
}

const mapResources = (amountOf: (resource: keyof TierResources) => number): Partial<TierResources> =>
  Object.fromEntries(
    (Object.keys(RESOURCE_FORMATTERS) as (keyof TierResources)[]).map((resource) => [resource, amountOf(resource)]),
  );

/**
 * Like `checkTierQuota`, for a new machine that will replace an app's current ones. Only the increase in size counts.
 */
export async function checkTierQuotaForApp(
  trx: Db,
  accountId: string,
  machine: Omit<TierResources, 'machines'> & { app_id?: string | null },
): Promise<void> {
  await lockAccountRow(trx, accountId);
  const { each: perReplica, web } = await appUsage(trx, machine.app_id ?? null);
  await checkTierQuota(
    trx,
    accountId,
    mapResources((resource) => (({ ...machine, machines: 1 })[resource] - perReplica[resource]) * web),
  );
}

/**
 * Like `checkTierQuota`, for scaling an app to `replicas` machines. If the app has no machine now, this passes, and the
 * quota is checked when the app starts.
 */
export async function checkTierQuotaForReplicas(
  trx: Db,
  app: { id: string; owner_id: string },
  replicas: number,
): Promise<void> {
  await lockAccountRow(trx, app.owner_id);
  const { each: perReplica, web } = await appUsage(trx, app.id);
  await checkTierQuota(
    trx,
    app.owner_id,
    mapResources((resource) => perReplica[resource] * (replicas - web)),
  );
}

export function createTiers({ db }: { db: Db }): Tiers {
  const selectByName = (name: string) => db.selectFrom('tiers').selectAll().where('name', '=', name);
  return {
    list: () => db.selectFrom('tiers').selectAll().orderBy('name').execute(),
    usage: (accountId) => readUsage(db, accountId),
    async define(name, caps) {
      const before =
        (await selectByName(name).executeTakeFirst()) ?? (await selectByName('default').executeTakeFirstOrThrow());
      const tier = {
        ...before,
        ...Object.fromEntries(Object.entries(caps).filter(([, value]) => value !== undefined)),
        name,
      };
      await db
        .insertInto('tiers')
        .values(tier)
        .onConflict((conflict) => conflict.column('name').doUpdateSet(tier))
        .execute();
      return tier;
    },
    async assign(accountId, name) {
      if (!(await selectByName(name).executeTakeFirst())) {
        throw new BerthError({
          code: 'not_found',
          message: `There is no tier ${quoted(name)}.`,
          fix: 'To list them',
          command: 'admin tier ls',
        });
      }
      await db.updateTable('accounts').set({ tier: name }).where('id', '=', accountId).execute();
    },
  };
}
