import type { Generated } from 'kysely';
import type { TargetColumns } from './access-schema.js';

/** The tables behind publishing and the HTTP API. */
export interface ApiTables {
  /** Resumable uploads. Their contents are files in the `pieces` folder. */
  pieces: {
    holder: string;
    hash: string;
    account_id: string;
    size: string;
    touched_at: Generated<Date>;
  };
  operations: {
    id: string;
    holder: string;
    payer: string;
    key: string | null;
    request: string;
    answer: Buffer | null;
    created_at: Generated<Date>;
  };
  reports: TargetColumns & {
    id: string;
    url: string;
    reason: string;
    address: string;
  };
}
