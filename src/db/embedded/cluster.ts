import { mkdir, open, readdir, readFile, readlink, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BerthError } from '../../lib/errors.js';
import { exists, removeTree, syncPath } from '../../lib/files.js';
import { runTool, signalProcess } from '../../lib/process.js';
import { becomeUser, type SystemUser } from '../../lib/system-user.js';

/**
 * The path by which Postgres refers to its data directory, which it inherits as an open descriptor. This way the
 * database user needs no access to the parent directories, and the socket path stays short however long the real path
 * is.
 */
export const HERE = '/proc/self/fd/3';
export const ROLE = 'berth';

const LEFTOVER_WAIT_MS = 30_000;

/** A Postgres data directory, with the folder of the programs and the system user that run it. */
export interface Cluster {
  folder: string;
  programs: string;
  user: SystemUser | undefined;
}

/** Returns the major version of Postgres that created the data directory, or undefined if there is none yet. */
export async function clusterVersion(folder: string): Promise<number | undefined> {
  return Number(await readFile(join(folder, 'PG_VERSION'), 'utf8').catch(() => '')) || undefined;
}

/**
 * Runs initdb unless the data directory exists. It works in a temporary directory, so an interrupted attempt leaves
 * only that, and the next attempt discards it.
 */
export async function ensureCluster({ folder, programs, user }: Cluster): Promise<void> {
  const own = async (path: string): Promise<void> => {
    if (user && (await stat(path)).uid !== user.uid) await runTool('chown', ['-R', `${user.uid}:${user.gid}`, path]);
  };
  if (await exists(folder)) return own(folder);

  const draft = `${folder}.new`;
  if (await exists(draft)) await clearLeftovers(draft);
  await removeTree(draft);
  await mkdir(draft, { mode: 0o700 });
  await own(draft);
  // Trust authentication is safe here: there is no TCP port, and the socket is inside this 0700 folder.
  const options = ['-D', HERE, '-U', ROLE, '--auth=trust', '--encoding=UTF8', '--locale=C', '--data-checksums'];
  const command = [...becomeUser(user), join(programs, 'initdb'), ...options];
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
 * Stops any Postgres processes that a killed server left running in `folder`, then removes the lock files. After a
 * reboot, the process IDs in those files may belong to other programs, and Postgres would refuse to start. The caller
 * must hold the data folder's lock.
 */
export async function clearLeftovers(folder: string): Promise<void> {
  const deadline = Date.now() + LEFTOVER_WAIT_MS;
  for (let left = await postgresProcessesIn(folder); left.length > 0; left = await postgresProcessesIn(folder)) {
    if (Date.now() > deadline) {
      throw new BerthError({
        code: 'postgres_busy',
        message: `An earlier Postgres is still running in ${folder} (process ${left.join(', ')}).`,
        fix: 'Stop it, then start Berth again.',
      });
    }
    for (const pid of left) signalProcess(pid, 'SIGINT');
    await sleep(100);
  }
  for (const name of ['postmaster.pid', '.s.PGSQL.5432.lock']) await rm(join(folder, name), { force: true });
}
