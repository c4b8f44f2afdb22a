import type { Generated, GeneratedAlways } from 'kysely';

/** The tables for webhook endpoints, their deliveries, and the notices that have already been sent. */
export interface WebhookTables {
  webhooks: {
    id: string;
    account_id: string;
    url: Buffer;
    secret: Buffer;
    origin: string;
    events: string[] | null;
    only_id: string | null;
    created_at: Generated<Date>;
  };
  webhook_deliveries: {
    id: Generated<string>;
    position: GeneratedAlways<string>;
    webhook_id: string;
    type: string;
    data: object;
    state: Generated<'pending' | 'sending' | 'delivered' | 'failed'>;
    due_at: Generated<Date | null>;
    attempts: Generated<number>;
    attempted_at: Date | null;
    status: number | null;
    error: string | null;
    created_at: Generated<Date>;
  };
  webhook_notices: {
    webhook_id: string;
    about: string;
    mark: string;
    at: Generated<Date>;
  };
}
