import type { ChildProcess } from 'node:child_process';
import { closeSync, openSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Logger } from 'pino';
import { BerthError } from '../../../lib/errors.js';
import { SYSTEM_PATH } from '../../../lib/process/child-process.js';
import { spawn } from '../../../lib/process/spawn.js';
import { ensureSystemUser, isRoot, setprivUserArgs } from '../../../lib/process/system-user.js';
import {
  clearStalePostgres,
  ensurePostgresCluster,
  PG_DATA_FD_PATH,
  PG_ROLE,
  type PostgresCluster,
  postgresClusterVersion,
} from './data-directory.js';
import { findPostgresPrograms } from './find-postgres.js';

const SYSTEM_USER = 'berth-db';
const RESTART_DELAY_MS = 500;

const SETTINGS = {
  listen_addresses: '',
  unix_socket_directories: PG_DATA_FD_PATH,
  fsync: 'on',
  synchronous_commit: 'on',
  shared_buffers: '32MB',
  max_connections: '40',
  // Shared memory segments in the data folder need no /dev/shm, which is small in containers, and are cleaned up after
  // a crash.
  dynamic_shared_memory_type: 'mmap',
  jit: 'off',
  log_checkpoints: 'off',
  log_line_prefix: '',
  // Do not log failed statements or their details, which can contain users' data.
  log_min_error_statement: 'panic',
  log_error_verbosity: 'terse',
};

export interface EmbeddedPostgres {
  connection: pg.ClientConfig;
  stop(): Promise<void>;
}

/**
 * Returns connection settings for the Postgres that is already running in a data folder. `stop` releases only this
 * handle, and leaves Postgres running.
 */
export async function attachPostgres(data: string): Promise<EmbeddedPostgres> {
  const folder = await open(join(data, 'postgres'), 'r');
  return {
    // Set all of these explicitly, so that the operator's PG* environment variables do not apply.
    connection: { host: `/proc/self/fd/${folder.fd}`, port: 5432, user: PG_ROLE, database: 'postgres', ssl: false },
    stop: () => folder.close(),
  };
}

async function launch({ folder, programs, user }: PostgresCluster, log: Logger): Promise<ChildProcess> {
  await clearStalePostgres(folder);
  const settings = Object.entries(SETTINGS).flatMap(([name, value]) => ['-c', `${name}=${value}`]);
  // Postgres runs in its own process group, so Ctrl-C reaches only Berth, which stops Postgres last. If Berth is
  // killed, the parent-death signal stops Postgres.
  const command = [
    ...setprivUserArgs(user),
    '--pdeathsig=INT',
    join(programs, 'postgres'),
    '-D',
    PG_DATA_FD_PATH,
    ...settings,
  ];
  const opened = openSync(folder, 'r');
  const child = spawn('setpriv', command, {
    cwd: '/',
    detached: true,
    env: { PATH: SYSTEM_PATH, LC_ALL: 'C' },
    stdio: ['ignore', 'ignore', 'pipe', opened],
  });
  closeSync(opened);
  return new Promise((resolve, reject) => {
    let lastLines: string[] = [];
    createInterface({ input: child.stderr as Readable }).on('line', (line) => {
      lastLines = [...lastLines.slice(-4), line];
      log[/^(PANIC|WARNING)/.test(line) ? 'warn' : 'debug']({ line }, 'postgres');
      if (line.includes('ready to accept connections')) resolve(child);
    });
    child.once('error', reject).once('close', () => {
      const message = `Berth's Postgres did not start: ${lastLines.join(' ')}`;
      reject(
        new BerthError({ code: 'postgres_failed', message, fix: `Check the space and permissions of ${folder}.` }),
      );
    });
  });
}

/** Starts the embedded Postgres, and restarts it if it exits. The caller must hold the data folder's lock. */
export async function startPostgres({ data, log }: { data: string; log: Logger }): Promise<EmbeddedPostgres> {
  const folder = join(data, 'postgres');
  const programs = await findPostgresPrograms(await postgresClusterVersion(folder));
  const user = isRoot() ? await ensureSystemUser(SYSTEM_USER) : undefined;
  const cluster = { folder, programs, user };
  await ensurePostgresCluster(cluster);

  let child = await launch(cluster, log);
  let stopping = false;

  async function supervise(): Promise<void> {
    for (;;) {
      if (child.exitCode === null && child.signalCode === null) await new Promise((done) => child.once('exit', done));
      if (stopping) return;
      log.error('Postgres has stopped; starting it again');
      await sleep(RESTART_DELAY_MS);
      try {
        child = await launch(cluster, log);
        if (stopping) child.kill('SIGINT');
      } catch (error) {
        log.error({ err: error }, 'Postgres did not start');
      }
    }
  }

  const supervising = supervise();
  const attached = await attachPostgres(data);
  return {
    connection: attached.connection,
    async stop() {
      stopping = true;
      child.kill('SIGINT');
      await supervising;
      await attached.stop();
    },
  };
}
