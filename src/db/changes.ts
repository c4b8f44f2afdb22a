import type { Logger } from 'pino';
import { BerthError, errorMessage } from '../lib/errors.js';
import type { Database } from './database.js';
import { createListening } from './listening.js';

export type Topic =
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
export type Listener = (id: string | undefined) => void | Promise<void>;

/**
 * Notifies caches of database changes. Triggers publish every change through NOTIFY, no matter who made it. A listener
 * is called at least once for each change, possibly twice, and must read the new state from the database.
 */
export interface Changes {
  subscribe(topic: Topic, listener: Listener): () => void;
  /**
   * Notifies the listeners of a change and resolves once they have caught up, so that a command's effect is visible
   * when it returns.
   */
  settle(topic: Topic, id: string): Promise<void>;
  /**
   * Whether caches can be trusted. False while another server could have propagated a change that this server has not
   * received.
   */
  isCurrent(): boolean;
  close(): Promise<void>;
}

/** The change feed of a single server, which does not wait for other servers. */
export interface LocalChanges extends Changes {
  /** Like `propagate`, but rejects if a listener rejects. With no topic, it notifies the listeners of every topic. */
  catchUp(topic: Topic | undefined, id: string | undefined): Promise<void>;
}

/** Returns the error for a request that cannot be answered because the caches may be stale. */
export function outOfTouch(): BerthError {
  return new BerthError({
    code: 'unavailable',
    message: 'This server has lost touch with its database.',
    fix: 'Try again shortly.',
  });
}

/** Starts listening for database changes, and resolves once it is connected. */
export async function watchChanges({ database, log }: { database: Database; log: Logger }): Promise<LocalChanges> {
  const subscriptions = new Set<{ topic: Topic; listener: Listener }>();
  let isBehind = false;

  async function deliver(topic: string | undefined, id: string | undefined): Promise<void> {
    const interested = [...subscriptions].filter((each) => topic === undefined || each.topic === topic);
    await Promise.all(interested.map(({ listener }) => listener(id)));
  }

  /**
   * Reconnects, which makes every listener reload. A listener that failed is as stale as one that missed a
   * notification, so the fix is the same.
   */
  function startOver(error: unknown): void {
    isBehind = true;
    listening.drop(error);
  }

  const listening = createListening({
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
      deliver(topic, id).catch(startOver);
    },
    onDrop: (reason) => log.warn({ reason: errorMessage(reason) }, 'could not follow database changes; trying again'),
  });
  await listening.open();
  return {
    subscribe(topic, listener) {
      const subscription = { topic, listener };
      subscriptions.add(subscription);
      return () => subscriptions.delete(subscription);
    },
    settle: (topic, id) => deliver(topic, id).catch(startOver),
    catchUp: deliver,
    isCurrent: () => true,
    close: async () => listening.close(),
  };
}
