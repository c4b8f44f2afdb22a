import { formatUsd } from '../../lib/text/money.js';
import type { Db } from '../../storage/db/schema.js';
import type { Budget, Payer } from './balance-snapshot.js';
import type { Ledger } from './ledger.js';
import { machineSource } from './payers.js';

export type BudgetLimits = Pick<Budget, 'daily' | 'monthly' | 'models' | 'perMinute'>;

export interface BudgetSummary extends Pick<Budget, 'models' | 'perMinute'> {
  /** What the budget applies to. An app's budget has the kind 'machine'. */
  kind: 'account' | 'key' | 'machine' | 'token';
  /** The key's fingerprint, the machine's or app's name, or the token's id. Null for the account's own budget. */
  name: string | null;
  daily: string | null;
  monthly: string | null;
  spentToday: string;
  spentThisMonth: string;
}

/** Manages the limits that an owner sets on their own LLM spending. */
export interface Budgets {
  list(accountId: string): Promise<BudgetSummary[]>;
  /** Whether the machine or app that a call comes from has its own daily or monthly limit in dollars. */
  hasSpendingLimit(payer: Payer): Promise<boolean>;
  /** Changes the given limits, where null removes one. A budget with no limits left is deleted. */
  set(accountId: string, subject: string, caps: Partial<BudgetLimits>): Promise<void>;
}

export function createBudgets({ db, ledger }: { db: Db; ledger: Ledger }): Budgets {
  /**
   * Loads the account's keys, machines, apps and tokens, each of which can have a budget, as can the account itself.
   * The map goes from budget subject to display name.
   */
  async function loadSubjects(accountId: string): Promise<Map<string, string | null>> {
    const named = await db
      .selectFrom('machines')
      .select(['id', 'name'])
      .where('owner_id', '=', accountId)
      .union(db.selectFrom('apps').select(['id', 'name']).where('owner_id', '=', accountId))
      .execute();
    const keys = await db.selectFrom('keys').select('fingerprint').where('account_id', '=', accountId).execute();
    const tokens = await db.selectFrom('tokens').select('id').where('account_id', '=', accountId).execute();
    return new Map<string, string | null>([
      ['account', null],
      ...keys.map(({ fingerprint }) => [`key ${fingerprint}`, fingerprint] as const),
      ...named.map(({ id, name }) => [machineSource(id), name] as const),
      ...tokens.map(({ id }) => [`token ${id}`, id] as const),
    ]);
  }

  return {
    async list(accountId) {
      const [{ budgets }, names] = await Promise.all([ledger.read(accountId), loadSubjects(accountId)]);
      const usd = (amount: bigint | null): string | null => (amount === null ? null : formatUsd(amount));
      return [...names].flatMap(([subject, name]) =>
        budgets
          .filter((budget) => budget.subject === subject)
          .map(({ daily, monthly, models, perMinute, spentToday, spentThisMonth }) => ({
            ...{
              kind: subject.split(' ')[0] as BudgetSummary['kind'],
              name,
              daily: usd(daily),
              monthly: usd(monthly),
              models,
              perMinute,
            },
            ...{ spentToday: formatUsd(spentToday), spentThisMonth: formatUsd(spentThisMonth) },
          })),
      );
    },
    async hasSpendingLimit({ accountId, source }) {
      const query = db
        .selectFrom('budgets')
        .selectAll()
        .where('account_id', '=', accountId)
        .where('subject', '=', source);
      const budget = await query.executeTakeFirst();
      return (budget?.daily ?? budget?.monthly ?? null) !== null;
    },
    async set(accountId, subject, { daily, monthly, models, perMinute }) {
      const toColumnValue = (amount: bigint | null | undefined): string | null | undefined =>
        typeof amount === 'bigint' ? `${amount}` : amount;
      const row = {
        account_id: accountId,
        subject,
        daily: toColumnValue(daily),
        monthly: toColumnValue(monthly),
        models,
        per_minute: perMinute,
      };
      const existing = [...(await loadSubjects(accountId)).keys()];
      await db.transaction().execute(async (trx) => {
        await trx
          .insertInto('budgets')
          .values(row)
          .onConflict((conflict) => conflict.columns(['account_id', 'subject']).doUpdateSet(row))
          .execute();
        const limitColumns = ['daily', 'monthly', 'models', 'per_minute'] as const;
        await trx
          .deleteFrom('budgets')
          .where('account_id', '=', accountId)
          .where((each) =>
            each.or([each('subject', 'not in', existing), each.and(limitColumns.map((cap) => each(cap, 'is', null)))]),
          )
          .execute();
      });
    },
  };
}
