import type { Logger } from 'pino';
import type { Db } from '../db/schema.js';
import { printable } from '../lib/text.js';
import type { Caller } from './caller.js';

const MAX_TARGET_LENGTH = 300;

/** What is done on the host itself belongs to no account. */
type Actor = Pick<Caller, 'handle' | 'fingerprint' | 'address' | 'grant' | 'requestId'> & { accountId: string | null };

export interface AuditEvent {
  action: string;
  target: string;
  /** 'ok', which is the default, or an error's code. */
  outcome?: string;
}

export interface AuditEntry extends Required<AuditEvent> {
  at: string;
  handle: string;
  fingerprint: string;
  address: string;
}

/**
 * Who changed what. An entry is filed under `accountId`, which may be the account that an administrator acted on,
 * and also under the owner of anything shared that it was done to.
 */
export interface Audit {
  /** Never rejects: the action has happened, so an entry that cannot be stored goes to the server's log. */
  record(actor: Actor, event: AuditEvent): Promise<void>;
  /** Newest first. With no account, everyone's. */
  list(filter: { accountId?: string; limit: number }): Promise<AuditEntry[]>;
}

/** Whoever runs `berth` on the host, which takes no key. */
export function byHost(accountId: string | null): Actor {
  return { accountId, handle: '(host)', fingerprint: '', address: '' };
}

export function createAudit({ db, log }: { db: Db; log: Logger }): Audit {
  return {
    async record({ accountId, handle, fingerprint, address, grant, requestId }, { action, target, outcome = 'ok' }) {
      const entry = {
        handle,
        fingerprint,
        address,
        action,
        outcome,
        target: printable(target.slice(0, MAX_TARGET_LENGTH)),
      };
      try {
        await db
          .insertInto('audit')
          .values([accountId, ...(grant ? [grant.ownerId] : [])].map((id) => ({ account_id: id, ...entry })))
          .execute();
      } catch (error) {
        log.error({ err: error, requestId, entry }, 'could not store an audit entry');
      }
    },
    async list({ accountId, limit }) {
      const all = db
        .selectFrom('audit')
        .select(['at', 'handle', 'fingerprint', 'address', 'action', 'target', 'outcome']);
      const rows = await (accountId ? all.where('account_id', '=', accountId) : all)
        .orderBy('id', 'desc')
        .limit(limit)
        .execute();
      return rows.map((row) => ({ ...row, at: row.at.toISOString() }));
    },
  };
}
