import type { Generated } from 'kysely';

/** The LLM proxy's tables. Tables that are accessed only through raw SQL are omitted. */
export interface LlmTables {
  balances: { account_id: string; balance: Generated<string>; version: Generated<string> };
  ledger: {
    id: Generated<string>;
    at: Generated<Date>;
    account_id: string;
    amount: string;
    fingerprint: string;
    call_id: string | null;
    note: string;
  } & Record<
    'source_name' | 'provider' | 'model' | 'input' | 'output' | 'cache_read' | 'cache_write',
    Generated<string>
  > &
    Record<'estimated' | 'own_key', Generated<boolean>>;
  daily_usage: Record<
    'account_id' | 'day' | 'fingerprint' | 'source' | 'source_name' | 'model' | 'calls' | 'tokens' | 'spent',
    string
  >;
  budgets: {
    account_id: string;
    subject: string;
    daily: string | null;
    monthly: string | null;
    models: string[] | null;
    per_minute: number | null;
  };
  providers: { name: string; protocol: 'openai' | 'anthropic'; url: string; key: Buffer | null; models: string[] };
  prices: {
    provider: string;
    model: string;
    input: string;
    output: string;
    long_above: number | null;
    max_output: number | null;
  } & Record<
    'cache_read' | 'cache_write' | 'cache_write_long' | 'web_search' | 'long_input' | 'long_output',
    string | null
  >;
  llm_settings: { markup: number };
  provider_keys: { account_id: string; provider: string; key: Buffer; url: string; created_at: Generated<Date> };
  stored_upstream: { account_id: string; provider: string; id: string; tokens: number; created_at: Generated<Date> };
}
