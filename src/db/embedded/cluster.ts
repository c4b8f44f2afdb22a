import { mkdir, open, readdir, readFile, readlink, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BerthError } from '../../lib/errors.js';
import { exists, removeTree, syncPath } from '../../lib/files.js';
import { runTool, signalProcess } from '../../lib/process.js';
import { becomeUser, type SystemUser } from '../../lib/system-user.js';

/**
 * Postgres gets its folder as an open descriptor, and knows it only by this name. So the database user needs no way
 * through the folders above, and the socket's path is short however long the real one is.
 */
export const HERE = '/proc/self/fd/3';
export const ROLE = 'berth';

const LEFTOVER_WAIT_MS = 30_000;

export interface Cluster {
  folder: string;
  programs: string;
  user: SystemUser | undefined;
}

/** The major version of Postgres that made the cluster, if there is one yet. */
export async function clusterVersion(folder: string): Promise<number | undefined> {
  return Number(await readFile(join(folder, 'PG_VERSION'), 'utf8').catch(() => '')) || undefined;
}

/** Makes the cluster unless it exists. An interrupted attempt leaves only a draft, which the next one discards. */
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
  // Trust is safe here: there is no TCP port, and the socket is inside this 0700 folder.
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
 * Waits out whatever a killed server left running in `folder`, then removes the lock files: after a reboot their
 * process ids may belong to something else, and Postgres would refuse to start. Call it with the data folder locked.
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
