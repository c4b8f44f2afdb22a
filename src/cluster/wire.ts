/* What servers tell each other through NOTIFY. Every server hears all of it in the same order, its own words too. */
import type pg from 'pg';
import type { Logger } from 'pino';
import { z } from 'zod';
import type { Database } from '../db/database.js';
import { errorMessage } from '../lib/errors.js';
import { createKeyedQueue } from '../lib/queue.js';

const CHANNEL = 'berth_servers';
const RECONNECT_MS = 500;

const from = z.string();
const MESSAGE = z.discriminatedUnion('type', [
  /** `open` is whether it takes others' work. `at` is by the sender's own clock, and means nothing to the others. */
  z.object({ type: z.literal('beat'), from, role: z.enum(['main', 'front']), open: z.boolean(), at: z.number() }),
  z.object({ type: z.literal('change'), from, number: z.string(), topic: z.string(), id: z.string() }),
  z.object({ type: z.literal('done'), from, number: z.string() }),
  z.object({ type: z.literal('bye'), from }),
]);

export type Message = z.infer<typeof MESSAGE>;

export interface Wire {
  /** Makes the first connection. Later ones are made as needed. */
  open(): Promise<void>;
  /** It never rejects. A message is lost if the connection is. */
  send(message: Message): Promise<void>;
  /** Gives the connection up for a new one. */
  drop(reason: unknown): void;
  close(): void;
}

interface Options {
  database: Database;
  log: Logger;
  /** Messages may have been missed. None is sent or heard until this has resolved. */
  onConnect(): Promise<void>;
  onMessage(message: Message): void;
}

/** A beat also renews the server's row. */
const SEND = `with seen as (update servers set seen_at = now() where address = $2) select pg_notify('${CHANNEL}', $1)`;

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
  let client: pg.Client | undefined;
  let retry: NodeJS.Timeout | undefined;
  let closed = false;

  async function connect(): Promise<void> {
    const fresh = await database.connect();
    try {
      const early: Message[] = [];
      fresh.on('notification', ({ payload = '' }) => {
        const message = parse(payload);
        if (message && client === fresh) onMessage(message);
        else if (message) early.push(message);
      });
      await fresh.query(`set synchronous_commit = off; listen ${CHANNEL}`);
      await onConnect();
      if (closed) return hangUp(fresh);
      client = fresh.once('end', () => client === fresh && drop('the connection ended'));
      early.splice(0).forEach(onMessage);
    } catch (error) {
      hangUp(fresh);
      throw error;
    }
  }

  /** A goodbye could wait for as long as the network is away. */
  const hangUp = (old: pg.Client | undefined): void => void old?.connection.stream.destroy();

  function connectSoon(): void {
    if (!closed) retry = setTimeout(() => connect().catch(connectSoon), RECONNECT_MS);
  }

  function drop(reason: unknown): void {
    if (!client) return;
    log.warn({ reason: errorMessage(reason) }, 'lost touch with the other servers; trying again');
    hangUp(client);
    client = undefined;
    connectSoon();
  }

  return {
    open: connect,
    drop,
    send: (message) =>
      statements.run('', async () => {
        const used = client;
        const values = [JSON.stringify(message), message.type === 'beat' ? message.from : null];
        await used?.query(SEND, values).catch((error: unknown) => used === client && drop(error));
      }),
    close() {
      closed = true;
      clearTimeout(retry);
      const old = client;
      client = undefined;
      hangUp(old);
    },
  };
}
