/**
 * Messages between servers, sent through Postgres NOTIFY. Every server receives all of them in the same order,
 * including its own.
 */
import type { Logger } from 'pino';
import { z } from 'zod';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { errorMessage } from '../../lib/errors.js';
import type { Database } from '../db/database.js';
import { createListenConnection, type ListenConnection } from '../db/listen-connection.js';

const CHANNEL = 'berth_servers';

const from = z.string();
const MESSAGE = z.discriminatedUnion('type', [
  /**
   * A heartbeat. `open` says whether the sender accepts work from other servers. `at` is the time of sending on the
   * sender's own clock, so it is meaningless to other servers.
   */
  z.object({
    type: z.literal('beat'),
    from,
    role: z.enum(['main', 'standby', 'front']),
    open: z.boolean(),
    at: z.number(),
  }),
  z.object({ type: z.literal('change'), from, number: z.string(), topic: z.string(), id: z.string() }),
  z.object({ type: z.literal('done'), from, number: z.string() }),
  z.object({ type: z.literal('bye'), from }),
]);

export type ClusterMessage = z.infer<typeof MESSAGE>;

/** Broadcasts messages to every server in the cluster. */
export interface ClusterBus extends Omit<ListenConnection, 'session'> {
  /** Broadcasts a message. Never rejects: if the database connection is down, the message is lost. */
  send(message: ClusterMessage): Promise<void>;
}

interface Options {
  database: Database;
  log: Logger;
  /** Called on each connect, since messages may have been missed. No message is sent or delivered until it resolves. */
  onConnect(): Promise<void>;
  onMessage(message: ClusterMessage): void;
}

/**
 * The statement that broadcasts a message. For a heartbeat, it also updates `seen_at` in the sender's row, and replaces
 * the message's role with the one in that row. That is how a main server learns that a standby has replaced it.
 */
const SEND_SQL = `with seen as (update servers set seen_at = now() where address = $2 returning role)
  select pg_notify('${CHANNEL}', ($1::jsonb || jsonb_build_object('role', coalesce((select role from seen), 'front')))::text)`;

function parse(payload: string): ClusterMessage | undefined {
  try {
    return MESSAGE.parse(JSON.parse(payload));
  } catch {
    // Ignore an unknown message, which may come from a newer version of Berth.
    return undefined;
  }
}

export function createClusterBus({ database, log, onConnect, onMessage }: Options): ClusterBus {
  const statements = createKeyedQueue();
  const listening = createListenConnection({
    database,
    channel: CHANNEL,
    onConnect: (session) => session.query('set synchronous_commit = off').then(onConnect),
    onPayload(payload) {
      const message = parse(payload);
      if (message) onMessage(message);
    },
    onDrop: (reason) => log.warn({ reason: errorMessage(reason) }, 'lost touch with the other servers; trying again'),
  });

  return {
    ...listening,
    send: (message) =>
      statements.run('', async () => {
        const session = listening.session();
        const values = [JSON.stringify(message), message.type === 'beat' ? message.from : null];
        await session
          ?.query(SEND_SQL, values)
          .catch((error: unknown) => session === listening.session() && listening.drop(error));
      }),
  };
}
