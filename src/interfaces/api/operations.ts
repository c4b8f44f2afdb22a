import { sql } from 'kysely';
import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { BerthError } from '../../lib/errors.js';
import { newSecret } from '../../lib/secrets.js';
import type { Locks } from '../../storage/db/advisory-locks.js';
import type { Db } from '../../storage/db/schema.js';
import type { Vault } from '../../storage/db/vault.js';
import type { ApiResponse } from './responses.js';

const RETENTION_MS = 86_400_000;
const POLL_MS = 200;
/**
 * Storing a response larger than this enforces the account's limit on stored responses at once. After a smaller one,
 * the limit is enforced by the next `sweep`.
 */
const LARGE_BYTES = 16_000;
const INTERRUPTED_RESPONSE: ApiResponse = {
  status: 503,
  body: {
    error: {
      code: 'interrupted',
      message: 'The server stopped while this ran.',
      fix: 'Check whether it took effect, and send it again if not.',
      requestId: null,
    },
  },
};

export interface ApiOperation {
  id: string;
  /** The operation's response, or undefined while it is still running. */
  answer: ApiResponse | undefined;
  /** The latest progress lines, if the operation is running on this server. */
  log: string[];
}

export interface ApiOperationRequest {
  /** Identifies the client that may poll the operation. See `ApiRequester.holder`. */
  holder: string;
  /** Identifies whose storage limit the response counts against. See `ApiRequester.payer`. */
  payer: string;
  /** The request's Idempotency-Key, if it has one. */
  key: string | undefined;
  /** A digest of the request, used to detect a key that is reused for a different call. */
  request: string;
  waitMs: number;
  log: string[];
  /** Runs the operation. It must not reject. */
  work(): Promise<ApiResponse>;
}

/**
 * Tracks API calls that change something, so that they can be polled and safely retried. An operation is stored only if
 * it has an idempotency key, or is still running after `waitMs`. A failed operation gives up its key, so that the call
 * can be fixed and sent again with the same one.
 */
export interface ApiOperations {
  /**
   * Starts an operation, and waits up to `waitMs` for its response. If the same call was already made with this
   * idempotency key, resolves to that earlier operation with `repeated` set.
   */
  start(start: ApiOperationRequest): Promise<ApiOperation & { repeated: boolean }>;
  /** Looks up an operation, waiting up to `waitMs` for it to finish. */
  find(holder: string, id: string, waitMs: number): Promise<ApiOperation | undefined>;
  /** Deletes expired operations, and enforces the limit on stored responses. */
  sweep(): Promise<void>;
  /** Resolves once the operations that this server is storing have finished and their responses are saved. */
  idle(): Promise<void>;
}

interface Options {
  db: Db;
  locks: Locks;
  vault: Vault;
  limits: Limits;
  log: Logger;
}

export function createApiOperations({ db, locks, vault, limits, log }: Options): ApiOperations {
  const localOperations = new Map<string, { log: string[]; stored: Promise<unknown> }>();
  const withTimeout = <T>(ms: number, work: Promise<T>): Promise<T | undefined> =>
    unlessAborted(work, timeoutSignal(ms)).catch(() => undefined);
  const rowOf = (id: string) => db.selectFrom('operations').selectAll().where('id', '=', id).executeTakeFirst();

  /**
   * Deletes the oldest stored responses of each account (or anonymous network) that is over its storage limit, or only
   * those of `payer` if given. Each row counts as 500 extra bytes, so that tiny responses add up too.
   */
  async function enforceStorageLimit(payer?: string): Promise<void> {
    await sql`delete from operations where answer is not null and id in (select id from (
      select id, sum(length(answer) + 500) over (partition by payer order by created_at desc) as total
      from operations where ${payer === undefined ? sql`true` : sql`payer = ${payer}`}
    ) sized where total > ${limits.apiAnswers})`.execute(db);
  }

  async function finish(id: string, answer: ApiResponse): Promise<void> {
    const sealed = vault.seal(`operation ${id}`, JSON.stringify(answer));
    const stored = await db
      .updateTable('operations')
      .set({ answer: sealed, ...(answer.status >= 400 && { key: null }) })
      .where('id', '=', id)
      .where('answer', 'is', null)
      .returning('payer')
      .executeTakeFirst();
    if (stored && sealed.length > LARGE_BYTES) await enforceStorageLimit(stored.payer);
  }

  /**
   * Inserts the operation's row, and saves its response when `work` finishes. Resolves to false if the idempotency key
   * is already taken. An advisory lock tells other servers that the operation is still running.
   */
  function persist(
    id: string,
    { holder, payer, key, request, log: lines }: ApiOperationRequest,
    work: () => Promise<ApiResponse>,
  ): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const stored = locks.withLock(`operation ${id}`, {}, async () => {
        const insert = db.insertInto('operations').values({ id, holder, payer, key, request });
        const inserted = await insert
          .onConflict((conflict) => conflict.doNothing())
          .returning('id')
          .executeTakeFirst();
        resolve(inserted !== undefined);
        if (inserted) await finish(id, await work());
      });
      const settled = stored.catch((error: unknown) => {
        reject(error);
        log.warn({ err: error }, 'could not store an operation');
      });
      localOperations.set(id, { log: lines, stored: settled.finally(() => localOperations.delete(id)) });
    });
  }

  async function find(holder: string, id: string, waitMs: number): Promise<ApiOperation | undefined> {
    for (const until = Date.now() + waitMs; ; ) {
      // The server that runs an operation holds its lock. If the lock is free and no response was saved, that server
      // stopped before it finished.
      if (!localOperations.has(id)) await locks.tryWithLock(`operation ${id}`, () => finish(id, INTERRUPTED_RESPONSE));
      const row = await rowOf(id);
      if (row?.holder !== holder) return undefined;
      const answer = row.answer ? (JSON.parse(vault.unseal(`operation ${id}`, row.answer)) as ApiResponse) : undefined;
      if (answer || Date.now() >= until) return { id, answer, log: localOperations.get(id)?.log ?? [] };
      await withTimeout(
        until - Date.now(),
        localOperations.get(id)?.stored ?? withTimeout(POLL_MS, new Promise(() => {})),
      );
    }
  }

  async function start(operationRequest: ApiOperationRequest): Promise<ApiOperation & { repeated: boolean }> {
    const { holder, key, request, waitMs, work } = operationRequest;
    const id = newSecret();
    if (key === undefined) {
      const running = work();
      const answer = await withTimeout(waitMs, running);
      if (!answer) await persist(id, operationRequest, () => running);
      return { id, answer, log: operationRequest.log, repeated: false };
    }
    if (await persist(id, operationRequest, work))
      return { id, answer: undefined, log: [], ...(await find(holder, id, waitMs)), repeated: false };

    const existing = await db
      .selectFrom('operations')
      .selectAll()
      .where('holder', '=', holder)
      .where('key', '=', key)
      .executeTakeFirst();
    if (existing && existing.request !== request) {
      const message = 'That Idempotency-Key was used for a different call.';
      throw new BerthError({ code: 'key_reused', message, fix: 'Give each call a key of its own.' });
    }
    const earlier = existing && (await find(holder, existing.id, waitMs));
    // If the earlier operation failed or was deleted, its key is free again, so start over.
    return earlier && (earlier.answer?.status ?? 0) < 400 ? { ...earlier, repeated: true } : start(operationRequest);
  }

  return {
    start,
    find,
    async sweep() {
      await db
        .deleteFrom('operations')
        .where('created_at', '<', new Date(Date.now() - RETENTION_MS))
        .execute();
      await enforceStorageLimit();
    },
    idle: async () => void (await Promise.all([...localOperations.values()].map(({ stored }) => stored))),
  };
}
