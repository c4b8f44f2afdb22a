import { type Selectable, sql } from 'kysely';
import { lockAccountRow } from '../accounts/keys.js';
import type { Db, Tables } from '../db/schema.js';
import { BerthError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';
import { formatMib } from '../lib/units.js';

export type Tier = Selectable<Tables['tiers']>;
export type Amounts = Omit<Tier, 'name'>;

const WORDS: Record<keyof Amounts, (amount: number) => string> = {
  machines: (amount) => `${amount} machines`,
  cpus: (amount) => `${amount} CPUs`,
  memory_mib: (amount) => `${formatMib(amount)} of memory`,
  disk_mib: (amount) => `${formatMib(amount)} of disk`,
};

export interface Tiers {
  list(): Promise<Tier[]>;
  /** Changes a tier, or makes one that starts from the default's caps. */
  define(name: string, caps: Partial<Amounts>): Promise<Tier>;
  assign(accountId: string, name: string): Promise<void>;
  /** An account's tier, and how much of it is in use. */
  standing(accountId: string): Promise<{ tier: Tier; used: Amounts }>;
}

async function standing(db: Db, accountId: string): Promise<{ tier: Tier; used: Amounts }> {
  const own = db.selectFrom('accounts').select('tier').where('id', '=', accountId);
  const tier = await db.selectFrom('tiers').selectAll().where('name', 'in', own).executeTakeFirstOrThrow();
  const total = (column: string, table: string) =>
    sql<number>`(select coalesce(sum(${sql.raw(column)}), 0)::int from ${sql.table(table)} where owner_id = ${accountId})`;
  const used = await db
    .selectNoFrom([
      total('1', 'machines').as('machines'),
      total('cpus', 'machines').as('cpus'),
      total('memory_mib', 'machines').as('memory_mib'),
      sql<number>`${total('disk_mib', 'machines')} + ${total('used_mib', 'snapshots')} + ${total('used_mib', 'images')}`.as(
        'disk_mib',
      ),
    ])
    .executeTakeFirstOrThrow();
  return { tier, used };
}

/** Throws unless the account's tier has room for `more`. In a transaction, it holds that room until the commit. */
export async function checkRoom(trx: Db, accountId: string, more: Partial<Amounts>): Promise<void> {
  await lockAccountRow(trx, accountId);
  const { tier, used } = await standing(trx, accountId);
  for (const [what, describe] of Object.entries(WORDS) as [keyof Amounts, (amount: number) => string][]) {
    const extra = more[what] ?? 0;
    if (extra <= 0 || used[what] + extra <= tier[what]) continue;
    throw new BerthError({
      code: 'quota',
      message: `That would take you to ${describe(used[what] + extra)}, and your tier (${tier.name}) allows ${describe(tier[what])}. Stopped machines count.`,
      fix: 'Remove or shrink something, or ask an administrator for another tier.',
    });
  }
}

export function createTiers({ db }: { db: Db }): Tiers {
  const named = (name: string) => db.selectFrom('tiers').selectAll().where('name', '=', name);
  return {
    list: () => db.selectFrom('tiers').selectAll().orderBy('name').execute(),
    standing: (accountId) => standing(db, accountId),
    async define(name, caps) {
      const before = (await named(name).executeTakeFirst()) ?? (await named('default').executeTakeFirstOrThrow());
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
      if (!(await named(name).executeTakeFirst())) {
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
