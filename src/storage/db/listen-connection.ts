import type pg from 'pg';
import type { Database } from './database.js';

const RECONNECT_MS = 500;

/** A Postgres session that LISTENs on a channel, and reconnects whenever it is lost. */
export interface ListenConnection {
  /** Opens the first connection. */
  open(): Promise<void>;
  /** Returns the current session, or undefined while reconnecting. */
  session(): pg.Client | undefined;
  /** Closes the current session and reconnects. Does nothing if there is no session. */
  drop(reason: unknown): void;
  close(): void;
}

interface ListenConnectionOptions {
  database: Database;
  channel: string;
  /**
   * Called after each connect or reconnect, so that the caller can reload anything whose notification was missed. New
   * notifications are buffered until it resolves.
   */
  onConnect(session: pg.Client): Promise<void>;
  onPayload(payload: string): void;
  onDrop(reason: unknown): void;
}

/** Closes a client without waiting for a graceful shutdown, which could hang for as long as the network is down. */
function destroyClient(old: pg.Client | undefined): void {
  old?.end().catch(() => {});
  old?.connection.stream.destroy();
}

export function createListenConnection({
  database,
  channel,
  onConnect,
  onPayload,
  onDrop,
}: ListenConnectionOptions): ListenConnection {
  let client: pg.Client | undefined;
  let retry: NodeJS.Timeout | undefined;
  let closed = false;

  async function connect(): Promise<void> {
    const fresh = await database.connect();
    try {
      const buffered: string[] = [];
      let ended = false;
      fresh.on('notification', ({ payload = '' }) => (client === fresh ? onPayload(payload) : buffered.push(payload)));
      fresh.once('end', () => {
        ended = true;
        if (client === fresh) drop('the connection ended');
      });
      await fresh.query(`listen ${channel}`);
      await onConnect(fresh);
      if (closed) return destroyClient(fresh);
      if (ended) throw new Error('The connection to the database ended.');
      client = fresh;
      buffered.splice(0).forEach(onPayload);
    } catch (error) {
      destroyClient(fresh);
      throw error;
    }
  }

  function scheduleReconnect(): void {
    if (!closed) retry = setTimeout(() => connect().catch(scheduleReconnect), RECONNECT_MS);
  }

  function disconnect(): void {
    const old = client;
    client = undefined;
    destroyClient(old);
  }

  function drop(reason: unknown): void {
    if (!client) return;
    onDrop(reason);
    disconnect();
    scheduleReconnect();
  }

  return {
    open: connect,
    session: () => client,
    drop,
    close() {
      closed = true;
      clearTimeout(retry);
      disconnect();
    },
  };
}
