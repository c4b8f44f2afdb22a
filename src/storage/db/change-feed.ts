import type { Logger } from 'pino';
import { BerthError, errorMessage } from '../../lib/errors.js';
import type { Database } from './database.js';
import { createListenConnection } from './listen-connection.js';

export type ChangeTopic =
  | 'app'
  | 'machine'
  | 'account'
  | 'logs'
  | 'models'
  | 'access'
  | 'domain'
  | 'certificate'
  | 'challenge'
  | 'webhook'
  | 'delivery';

/**
 * Handles a change to the row with this ID. If `id` is undefined, notifications may have been missed, and anything
 * under the topic may have changed.
 */
export type ChangeListener = (id: string | undefined) => void | Promise<void>;

/**
 * Notifies caches of database changes. Triggers publish every change through NOTIFY, no matter who made it. A listener
 * is called at least once for each change, possibly twice, and must read the new state from the database.
 */
export interface ChangeFeed {
  subscribe(topic: ChangeTopic, listener: ChangeListener): () => void;
  /**
   * Notifies the listeners of a change and resolves once they have caught up, so that a command's effect is visible
   * when it returns.
   */
  propagate(topic: ChangeTopic, id: string): Promise<void>;
  /**
   * Whether this server's caches can be trusted. False while it may have missed a change that another server has made.
   */
  isCurrent(): boolean;
  close(): Promise<void>;
}

/** The change feed of a single server, which does not wait for other servers. */
export interface LocalChangeFeed extends ChangeFeed {
  /** Like `propagate`, but rejects if a listener rejects. With no topic, it notifies the listeners of every topic. */
  catchUp(topic: ChangeTopic | undefined, id: string | undefined): Promise<void>;
}

/** Returns the error for a request that cannot be answered because the caches may be stale. */
export function databaseOutOfSyncError(): BerthError {
  return new BerthError({
    code: 'unavailable',
    message: 'This server has lost touch with its database.',
    fix: 'Try again shortly.',
  });
}

/** Starts listening for database changes, and resolves once it is connected. */
export async function openChangeFeed({ database, log }: { database: Database; log: Logger }): Promise<LocalChangeFeed> {
  const subscriptions = new Set<{ topic: ChangeTopic; listener: ChangeListener }>();
  let isBehind = false;

  async function deliver(topic: string | undefined, id: string | undefined): Promise<void> {
    const interested = [...subscriptions].filter((each) => topic === undefined || each.topic === topic);
    await Promise.all(interested.map(({ listener }) => listener(id)));
  }

  /**
   * Recovers from a listener's failure by reconnecting, which makes every listener reload. The failed listener's cache
   * is stale, just as if it had missed a notification.
   */
  function resync(error: unknown): void {
    isBehind = true;
    connection.drop(error);
  }

  const connection = createListenConnection({
    database,
    channel: 'berth',
    async onConnect() {
      do {
        isBehind = false;
        await deliver(undefined, undefined);
      } while (isBehind);
    },
    onPayload(payload) {
      const [topic, id] = payload.split(' ');
      deliver(topic, id).catch(resync);
    },
    onDrop: (reason) => log.warn({ reason: errorMessage(reason) }, 'could not follow database changes; trying again'),
  });
  await connection.open();
  return {
    subscribe(topic, listener) {
      const subscription = { topic, listener };
      subscriptions.add(subscription);
      return () => subscriptions.delete(subscription);
    },
    propagate: (topic, id) => deliver(topic, id).catch(resync),
    catchUp: deliver,
    isCurrent: () => true,
    close: async () => connection.close(),
  };
}
