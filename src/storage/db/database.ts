import { Kysely, PostgresDialect } from 'kysely';
import pg from 'pg';
import type { Logger } from 'pino';
import { BerthError, errorCode, errorMessage } from '../../lib/errors.js';
import { migrate } from './migrate.js';
import type { Db, Tables } from './schema.js';

const POOL_SIZE = 10;
const CONNECT_TIMEOUT_MS = 10_000;

/** The connection pool for Postgres. */
export interface Database {
  db: Db;
  /** Opens a connection outside the pool, for session-level state: LISTEN and advisory locks. */
  connect(): Promise<pg.Client>;
  /**
   * Runs a named prepared statement. Use this for the few statements on a hot path, where planning each time would be
   * noticeable.
   */
  prepared<Row extends object>(text: string, values: unknown[]): Promise<pg.QueryResult<Row>>;
  close(): Promise<void>;
}

/** Connects to Postgres and applies pending migrations. */
export async function openDatabase({
  connection,
  log,
  upTo,
}: {
  connection: pg.ClientConfig;
  log: Logger;
  /** The last migration to apply. Undefined applies all of them, and null applies none. */
  upTo?: string | null;
}): Promise<Database> {
  const config: pg.ClientConfig = {
    application_name: 'berth',
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    keepAlive: true,
    ...connection,
  };
  const onLost = (error: Error): void => log.warn({ reason: error.message }, 'lost a database connection');
  const pool = new pg.Pool({ ...config, max: POOL_SIZE, idleTimeoutMillis: 300_000 });
  // Each client gets its own error listener, which also applies while it is checked out. The pool emits the same errors
  // again, so those are ignored.
  pool.on('connect', (client) => client.on('error', onLost)).on('error', () => {});
  const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool }) });

  try {
    await pool.query('select 1').catch((error: unknown) => Promise.reject(unreachableError(error)));
    if (upTo !== null) await migrate(db, upTo);
  } catch (error) {
    await pool.end();
    throw error;
  }

  const statementNames = new Map<string, string>();
  return {
    db,
    async connect() {
      const client = new pg.Client(config).on('error', onLost);
      await client.connect();
      return client;
    },
    prepared(text, values) {
      const name = statementNames.get(text) ?? `berth-${statementNames.size}`;
      statementNames.set(text, name);
      return pool.query({ name, text, values });
    },
    close: () => db.destroy(),
  };
}

export function isUniqueViolation(error: unknown): boolean {
  return errorCode(error) === '23505';
}

function unreachableError(error: unknown): BerthError {
  return new BerthError({
    code: 'database_unreachable',
    message: `Cannot connect to Postgres: ${errorMessage(error) || errorCode(error)}`,
    fix: 'Check BERTH_DATABASE_URL, or unset it and Berth runs its own Postgres.',
  });
}
