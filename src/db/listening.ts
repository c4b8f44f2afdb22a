import type pg from 'pg';
import type { Database } from './database.js';

const RECONNECT_MS = 500;

/** A Postgres session that LISTENs on a channel, and reconnects whenever it is lost. */
export interface Listening {
  /** Opens the first connection. */
  open(): Promise<void>;
  /** Returns the current session, or undefined while reconnecting. */
  session(): pg.Client | undefined;
  /** Closes the current session and reconnects. Does nothing if there is no session. */
  drop(reason: unknown): void;
  close(): void;
}

interface Options {
  database: Database;
  channel: string;
  /**
   * Called on every connection, since notifications may have been missed. New notifications are buffered until it
   * resolves.
   */
  onConnect(session: pg.Client): Promise<void>;
  onPayload(payload: string): void;
  onDrop(reason: unknown): void;
}

/** Closes a client without waiting for a graceful shutdown, which could hang for as long as the network is down. */
function hangUp(old: pg.Client | undefined): void {
  old?.end().catch(() => {});
  old?.connection.stream.destroy();
}

export function createListening({ database, channel, onConnect, onPayload, onDrop }: Options): Listening {
  let client: pg.Client | undefined;
  let retry: NodeJS.Timeout | undefined;
  let closed = false;

  async function connect(): Promise<void> {
    const fresh = await database.connect();
    try {
      const early: string[] = [];
      let ended = false;
      fresh.on('notification', ({ payload = '' }) => (client === fresh ? onPayload(payload) : early.push(payload)));
      fresh.once('end', () => {
        ended = true;
        if (client === fresh) drop('the connection ended');
      });
      await fresh.query(`listen ${channel}`);
      await onConnect(fresh);
      if (closed) return hangUp(fresh);
      if (ended) throw new Error('The connection to the database ended.');
      client = fresh;
      early.splice(0).forEach(onPayload);
    } catch (error) {
      hangUp(fresh);
      throw error;
    }
  }

  function connectSoon(): void {
    if (!closed) retry = setTimeout(() => connect().catch(connectSoon), RECONNECT_MS);
  }

  function letGo(): void {
    const old = client;
    client = undefined;
    hangUp(old);
  }

  function drop(reason: unknown): void {
    if (!client) return;
    onDrop(reason);
    letGo();
    connectSoon();
  }

  return {
    open: connect,
    session: () => client,
    drop,
    close() {
      closed = true;
      clearTimeout(retry);
      letGo();
    },
  };
}
