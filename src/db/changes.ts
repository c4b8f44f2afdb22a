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

/** With no id, announcements may have been missed, and anything under the topic may have changed. */
export type Listener = (id: string | undefined) => void | Promise<void>;

/**
 * Tells caches what changed. Triggers announce every change through NOTIFY, whoever made it. A listener hears of a
 * change at least once, perhaps twice, and reads the new state from the database.
 */
export interface Changes {
  subscribe(topic: Topic, listener: Listener): () => void;
  /** Resolves once the listeners have caught up, so that a command's effect is visible when it returns. */
  settle(topic: Topic, id: string): Promise<void>;
  /** False while another server could have settled a change that this one has not heard of. */
  isCurrent(): boolean;
  close(): Promise<void>;
}

/** Those of a server that does not wait for others. */
export interface LocalChanges extends Changes {
  /** As `settle`, but it rejects if a listener does. With no topic it is for every one. */
  catchUp(topic: Topic | undefined, id: string | undefined): Promise<void>;
}

export function outOfTouch(): BerthError {
  return new BerthError({
    code: 'unavailable',
    message: 'This server has lost touch with its database.',
    fix: 'Try again shortly.',
  });
}

export async function watchChanges({ database, log }: { database: Database; log: Logger }): Promise<LocalChanges> {
  const subscriptions = new Set<{ topic: Topic; listener: Listener }>();
  let isBehind = false;

  async function deliver(topic: string | undefined, id: string | undefined): Promise<void> {
    const interested = [...subscriptions].filter((each) => topic === undefined || each.topic === topic);
    await Promise.all(interested.map(({ listener }) => listener(id)));
  }

  /** A listener that could not catch up is stale, like one that missed an announcement, and has the same cure. */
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
