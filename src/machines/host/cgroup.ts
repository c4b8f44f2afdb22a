import { access, constants, mkdir, readFile, rmdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ifPresent } from '../../lib/files.js';
import { SHARE_OF_SERVER } from '../../lib/priority.js';
import { childrenOf } from '../../lib/process.js';

const ROOT = '/sys/fs/cgroup';
const PERIOD_US = 100_000;

export interface Caps {
  memoryMib: number;
  cpus: number;
  processes: number;
}

/**
 * A cgroup folder in which the server can create groups, and the control files that set the limits. Some of those files
 * may not exist on a given host.
 */
interface Hierarchy {
  parent: string;
  settings(caps: Caps): [file: string, value: string | number][];
}

const bytes = (caps: Caps): number => caps.memoryMib * 2 ** 20;
const writable = (path: string): Promise<boolean> =>
  access(path, constants.W_OK).then(
    () => true,
    () => false,
  );

const VERSION_1: Record<string, Hierarchy['settings']> = {
  memory: (caps) => [
    ['memory.limit_in_bytes', bytes(caps)],
    ['memory.memsw.limit_in_bytes', bytes(caps)],
  ],
  pids: (caps) => [['pids.max', caps.processes]],
  cpu: (caps) => [
    ['cpu.cfs_quota_us', caps.cpus * PERIOD_US],
    ['cpu.shares', 1024 * SHARE_OF_SERVER],
  ],
};

const version2: Hierarchy['settings'] = (caps) => [
  ['memory.max', bytes(caps)],
  ['memory.swap.max', 0],
  ['pids.max', caps.processes],
  ['cpu.max', `${caps.cpus * PERIOD_US} ${PERIOD_US}`],
  ['cpu.weight', 100 * SHARE_OF_SERVER],
];

async function hierarchies(server: number | 'self' = 'self'): Promise<Hierarchy[]> {
  const found: Hierarchy[] = [];
  for (const line of ((await ifPresent(readFile(`/proc/${server}/cgroup`, 'utf8'))) ?? '').match(/.+/g) ?? []) {
    const [, controllers = '', path = ''] = line.split(':');
    const own = join(ROOT, controllers, path);
    const [settings] = controllers.split(',').flatMap((name) => VERSION_1[name] ?? []);
    if (settings && (await writable(own))) found.push({ parent: own, settings });
    if (controllers !== '') continue;
    // In cgroup v2, a group that has processes cannot limit its children, so machines' groups are usually siblings of
    // the server's.
    for (const parent of [own, dirname(own)]) {
      const enabled = await ifPresent(readFile(join(parent, 'cgroup.subtree_control'), 'utf8'));
      if (enabled?.includes('memory') && (await writable(parent))) return [{ parent, settings: version2 }];
    }
  }
  return found;
}

/**
 * Whether resource limits can be enforced by this process, or by the running server with the pid `server`, which may be
 * in other cgroups.
 */
export async function canEnforceCaps(server?: number): Promise<boolean> {
  return (await hierarchies(server)).length > 0 || (await hierarchies()).length > 0;
}

/**
 * Applies resource limits to a process, its children and everything that they start. Does nothing if the server has no
 * writable cgroup.
 */
export async function enforceCaps(id: string, pid: number, caps: Caps): Promise<void> {
  const members = [pid, ...(await childrenOf(pid))];
  for (const { parent, settings } of await hierarchies()) {
    const group = join(parent, `berth-${id}`);
    await mkdir(group, { recursive: true });
    for (const [file, value] of settings(caps))
      await ifPresent(writeFile(join(group, file), `${value}`, { flag: 'r+' }));
    for (const member of members) await writeFile(join(group, 'cgroup.procs'), `${member}`);
  }
}

/** Removes a machine's cgroups. Call this after its processes have exited. */
export async function removeCaps(id: string): Promise<void> {
  for (const { parent } of await hierarchies()) await rmdir(join(parent, `berth-${id}`)).catch(() => {});
}
