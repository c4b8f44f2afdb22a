import { mkdir, open, readdir, readFile, readlink, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BerthError } from '../../../lib/errors.js';
import { exists, removeTree, syncPath } from '../../../lib/fs/files.js';
import { runTool, signalProcess } from '../../../lib/process/child-process.js';
import { type SystemUser, setprivUserArgs } from '../../../lib/process/system-user.js';

/**
 * The path by which Postgres refers to its data directory, which it inherits as file descriptor 3. This way the
 * Postgres user needs no access to the parent directories. It also keeps the path of the Unix socket within the
 * kernel's length limit.
 */
export const PG_DATA_FD_PATH = '/proc/self/fd/3';
export const PG_ROLE = 'berth';

const STALE_PROCESS_WAIT_MS = 30_000;

/**
 * A Postgres data directory (`folder`), the folder of the Postgres binaries (`programs`), and the system user to run
 * them as. `user` is undefined unless Berth runs as root.
 */
export interface PostgresCluster {
  folder: string;
  programs: string;
  user: SystemUser | undefined;
}

/** Returns the major version of Postgres that created the data directory, or undefined if there is none yet. */
export async function postgresClusterVersion(folder: string): Promise<number | undefined> {
  return Number(await readFile(join(folder, 'PG_VERSION'), 'utf8').catch(() => '')) || undefined;
}

/**
 * Creates the data directory with initdb, unless it exists. initdb runs in a temporary directory that is then renamed,
 * so an interrupted attempt never leaves a half-initialised data directory.
 */
export async function ensurePostgresCluster({ folder, programs, user }: PostgresCluster): Promise<void> {
  const chownToUser = async (path: string): Promise<void> => {
    if (user && (await stat(path)).uid !== user.uid) await runTool('chown', ['-R', `${user.uid}:${user.gid}`, path]);
  };
  if (await exists(folder)) return chownToUser(folder);

  const draft = `${folder}.new`;
  if (await exists(draft)) await clearStalePostgres(draft);
  await removeTree(draft);
  await mkdir(draft, { mode: 0o700 });
  await chownToUser(draft);
  // Trust authentication is safe here: there is no TCP port, and the socket is inside this 0700 folder.
  const options = [
    '-D',
    PG_DATA_FD_PATH,
    '-U',
    PG_ROLE,
    '--auth=trust',
    '--encoding=UTF8',
    '--locale=C',
    '--data-checksums',
  ];
  const command = [...setprivUserArgs(user), join(programs, 'initdb'), ...options];
  const opened = await open(draft, 'r');
  await runTool('setpriv', command, { cwd: '/', stdio: ['ignore', 'pipe', 'pipe', opened.fd] }).finally(() =>
    opened.close(),
  );
  await rename(draft, folder);
  await syncPath(dirname(folder));
}

async function postgresProcessesIn(folder: string): Promise<number[]> {
  const target = await realpath(folder);
  const found: number[] = [];
  for (const pid of (await readdir('/proc')).filter((name) => /^\d+$/.test(name))) {
    const link = (name: string): Promise<string> => readlink(`/proc/${pid}/${name}`).catch(() => '');
    if ((await link('cwd')) === target && (await link('exe')).includes('/bin/postgres')) found.push(Number(pid));
  }
  return found;
}

/**
 * Stops any Postgres processes that a killed server left running in `folder`, then removes Postgres's lock files. If
 * those were left, the process IDs in them could belong to other programs after a reboot, and Postgres would refuse to
 * start. The caller must hold the data folder's lock.
 */
export async function clearStalePostgres(folder: string): Promise<void> {
  const deadline = Date.now() + STALE_PROCESS_WAIT_MS;
  for (
    let remaining = await postgresProcessesIn(folder);
    remaining.length > 0;
    remaining = await postgresProcessesIn(folder)
  ) {
    if (Date.now() > deadline) {
      throw new BerthError({
        code: 'postgres_busy',
        message: `An earlier Postgres is still running in ${folder} (process ${remaining.join(', ')}).`,
        fix: 'Stop it, then start Berth again.',
      });
    }
    for (const pid of remaining) signalProcess(pid, 'SIGINT');
    await sleep(100);
  }
  for (const name of ['postmaster.pid', '.s.PGSQL.5432.lock']) await rm(join(folder, name), { force: true });
}
