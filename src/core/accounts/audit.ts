import type { Logger } from 'pino';
import { printable } from '../../lib/text/strings.js';
import type { Db } from '../../storage/db/schema.js';
import type { Caller } from './caller.js';

const MAX_TARGET_LENGTH = 300;

/** Who performed an action. `accountId` may be null for a command that is run on the host itself. */
type AuditActor = Pick<Caller, 'handle' | 'fingerprint' | 'address' | 'grant' | 'requestId'> & {
  accountId: string | null;
};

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
 * The audit trail, which records who changed what. An entry appears in the trail of the actor's `accountId`. For an
 * administrator's action, that may be the id of the affected account. An action on a shared resource also appears in
 * the trail of the resource's owner.
 */
export interface Audit {
  /**
   * Stores an entry. This never rejects: the action has already happened, so a failure is written to the server's log
   * instead.
   */
  record(actor: AuditActor, event: AuditEvent): Promise<void>;
  /** Lists entries, newest first. Without `accountId`, lists those of every account. */
  list(filter: { accountId?: string; limit: number }): Promise<AuditEntry[]>;
}

/** Returns the actor to record for someone who runs `berth` directly on the host, where no key is needed. */
export function hostActor(accountId: string | null): AuditActor {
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
