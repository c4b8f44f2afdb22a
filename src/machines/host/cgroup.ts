import { access, constants, mkdir, readFile, rmdir, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { ifPresent } from '../../lib/fs/files.js';
import { childrenOf } from '../../lib/process/child-process.js';
import { LOW_PRIORITY_CPU_SHARE } from '../../lib/process/process-priority.js';

const ROOT = '/sys/fs/cgroup';
const PERIOD_US = 100_000;

export interface CgroupLimits {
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
  settings(limits: CgroupLimits): [file: string, value: string | number][];
}

const memoryBytes = (limits: CgroupLimits): number => limits.memoryMib * 2 ** 20;
const isWritable = (path: string): Promise<boolean> =>
  access(path, constants.W_OK).then(
    () => true,
    () => false,
  );

const V1_SETTINGS: Record<string, Hierarchy['settings']> = {
  memory: (limits) => [
    ['memory.limit_in_bytes', memoryBytes(limits)],
    ['memory.memsw.limit_in_bytes', memoryBytes(limits)],
  ],
  pids: (limits) => [['pids.max', limits.processes]],
  cpu: (limits) => [
    ['cpu.cfs_quota_us', limits.cpus * PERIOD_US],
    ['cpu.shares', 1024 * LOW_PRIORITY_CPU_SHARE],
  ],
};

const v2Settings: Hierarchy['settings'] = (limits) => [
  ['memory.max', memoryBytes(limits)],
  ['memory.swap.max', 0],
  ['pids.max', limits.processes],
  ['cpu.max', `${limits.cpus * PERIOD_US} ${PERIOD_US}`],
  ['cpu.weight', 100 * LOW_PRIORITY_CPU_SHARE],
];

async function findHierarchies(serverPid: number | 'self' = 'self'): Promise<Hierarchy[]> {
  const found: Hierarchy[] = [];
  for (const line of ((await ifPresent(readFile(`/proc/${serverPid}/cgroup`, 'utf8'))) ?? '').match(/.+/g) ?? []) {
    const [, controllers = '', path = ''] = line.split(':');
    const currentGroup = join(ROOT, controllers, path);
    const [settings] = controllers.split(',').flatMap((name) => V1_SETTINGS[name] ?? []);
    if (settings && (await isWritable(currentGroup))) found.push({ parent: currentGroup, settings });
    if (controllers !== '') continue;
    // In cgroup v2, a group that contains processes cannot set limits on its child groups. So try the parent group too,
    // which makes the machines' groups siblings of the server's.
    for (const parent of [currentGroup, dirname(currentGroup)]) {
      const enabled = await ifPresent(readFile(join(parent, 'cgroup.subtree_control'), 'utf8'));
      if (enabled?.includes('memory') && (await isWritable(parent))) return [{ parent, settings: v2Settings }];
    }
  }
  return found;
}

/**
 * Whether either this process or the running server, whose pid is `serverPid`, can enforce resource limits. Both are
 * checked, because the server may be in different cgroups.
 */
export async function canApplyCgroupLimits(serverPid?: number): Promise<boolean> {
  return (await findHierarchies(serverPid)).length > 0 || (await findHierarchies()).length > 0;
}

/**
 * Applies resource limits to a process, its children and everything that they start. Does nothing if the server has no
 * writable cgroup.
 */
export async function applyCgroupLimits(id: string, pid: number, limits: CgroupLimits): Promise<void> {
  const members = [pid, ...(await childrenOf(pid))];
  for (const { parent, settings } of await findHierarchies()) {
    const group = join(parent, `berth-${id}`);
    await mkdir(group, { recursive: true });
    for (const [file, value] of settings(limits))
      await ifPresent(writeFile(join(group, file), `${value}`, { flag: 'r+' }));
    for (const member of members) await writeFile(join(group, 'cgroup.procs'), `${member}`);
  }
}

/** Removes a machine's cgroups. Call this after its processes have exited. */
export async function removeCgroups(id: string): Promise<void> {
  for (const { parent } of await findHierarchies()) await rmdir(join(parent, `berth-${id}`)).catch(() => {});
}
