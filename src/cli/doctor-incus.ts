import type { Config } from '../config/config.js';
import { formatCount } from '../lib/text/units.js';
import { createImageStore, openIncus } from '../machines/host-tools.js';
import type { IncusClusterInfo } from '../machines/index.js';
import { type DoctorFinding, ok, warning } from './doctor-findings.js';

function checkIsolation({ kind, members }: IncusClusterInfo): DoctorFinding {
  if (kind === 'virtual-machine') {
    const message = 'New machines are virtual machines, which Berth has never been tested with on a real cluster.';
    return warning(message, 'Try one before relying on them, or set BERTH_INCUS_KIND=container.');
  }
  const withoutKvm = members.filter(({ has }) => has && !has.kvm).map(({ name }) => name);
  const message = "New machines are unprivileged containers, which share their host's kernel.";
  return withoutKvm.length > 0
    ? warning(message, `For virtual machines, these need KVM: ${withoutKvm.join(', ')}.`)
    : ok(message);
}

const POOL_DRIVER_WEAKNESSES: Record<string, string> = {
  dir: 'each machine is a whole copy of its image, and its disk may not be capped',
  btrfs: "a container can get round its disk's cap",
};

function checkStoragePool({ pool: { name, driver } }: IncusClusterInfo): DoctorFinding {
  const message = `Disks go in the ${driver} pool ${name}`;
  const fix = 'Make a pool with ZFS, LVM or Ceph, and name it in BERTH_INCUS_POOL.';
  return POOL_DRIVER_WEAKNESSES[driver]
    ? warning(`${message}, where ${POOL_DRIVER_WEAKNESSES[driver]}.`, fix)
    : ok(`${message}.`);
}

function checkExportLimits({ members }: IncusClusterInfo): DoctorFinding[] {
  const uncapped = members.filter(({ has }) => has && !has.capsArchives).map(({ name }) => name);
  const message = `An export of a tenant's sparse file could fill the system disk of: ${uncapped.join(', ')}.`;
  return uncapped.length > 0
    ? [warning(message, 'Give each a storage.backups_volume with a size, as docs/incus.md describes.')]
    : [];
}

/**
 * Checks the Incus or LXD cluster without changing it. A missing project or network is not a problem, because the
 * server creates its own.
 */
export async function checkIncusCluster(config: Config): Promise<DoctorFinding[]> {
  const survey = await openIncus(config, { images: createImageStore(config) }).inspector?.now();
  if (!survey) return [];
  const offline = survey.members.filter(({ state }) => state !== 'online');
  return [
    ok(`The ${survey.product} cluster answers, and has ${formatCount(survey.members.length, 'member')}.`),
    ...offline.map(({ name, state }) =>
      warning(`Its member ${name} is ${state}.`, 'Bring it back, or remove it from the cluster.'),
    ),
    checkIsolation(survey),
    checkStoragePool(survey),
    ...checkExportLimits(survey),
  ];
}
