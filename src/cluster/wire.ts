/* What servers tell each other through NOTIFY. Every server hears all of it in the same order, its own words too. */
import type { Logger } from 'pino';
import { z } from 'zod';
import type { Database } from '../db/database.js';
import { createListening, type Listening } from '../db/listening.js';
import { errorMessage } from '../lib/errors.js';
import { createKeyedQueue } from '../lib/queue.js';

const CHANNEL = 'berth_servers';

const from = z.string();
const MESSAGE = z.discriminatedUnion('type', [
  /** `open` is whether it takes others' work. `at` is by the sender's own clock, and means nothing to the others. */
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

export type Message = z.infer<typeof MESSAGE>;

export interface Wire extends Omit<Listening, 'session'> {
  /** It never rejects. A message is lost if the connection is. */
  send(message: Message): Promise<void>;
}

interface Options {
  database: Database;
  log: Logger;
  /** Messages may have been missed. None is sent or heard until this has resolved. */
  onConnect(): Promise<void>;
  onMessage(message: Message): void;
}

/** A beat also renews the server's row, and takes its role from there: another server may have taken its place. */
const SEND = `with seen as (update servers set seen_at = now() where address = $2 returning role)
  select pg_notify('${CHANNEL}', ($1::jsonb || jsonb_build_object('role', coalesce((select role from seen), 'front')))::text)`;

function parse(payload: string): Message | undefined {
  try {
    return MESSAGE.parse(JSON.parse(payload));
  } catch {
    // It may be from a later version.
    return undefined;
  }
}

export function createWire({ database, log, onConnect, onMessage }: Options): Wire {
  const statements = createKeyedQueue();
  const listening = createListening({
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
        const used = listening.session();
        const values = [JSON.stringify(message), message.type === 'beat' ? message.from : null];
        await used
          ?.query(SEND, values)
          .catch((error: unknown) => used === listening.session() && listening.drop(error));
      }),
  };
}
