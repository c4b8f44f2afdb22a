import type { Config } from '../lib/config.js';
import { count } from '../lib/units.js';
import { createImageStore } from '../machines/images/store.js';
import { openIncus } from '../machines/incus/incus.js';
import type { Survey } from '../machines/incus/survey.js';
import { type Finding, ok, warning } from './findings.js';

function isolation({ kind, members }: Survey): Finding {
  if (kind === 'virtual-machine') {
    const message = 'New machines are virtual machines, which have never run on a real cluster.';
    return warning(message, 'Try one before relying on them, or set BERTH_INCUS_KIND=container.');
  }
  const without = members.filter(({ has }) => has && !has.kvm).map(({ name }) => name);
  const message = "New machines are unprivileged containers, which share their host's kernel.";
  return without.length > 0
    ? warning(message, `For virtual machines, these need KVM: ${without.join(', ')}.`)
    : ok(message);
}

const FLAWS: Record<string, string> = {
  dir: 'each machine is a whole copy of its image, and its disk may not be capped',
  btrfs: "a container can get round its disk's cap",
};

function storage({ pool: { name, driver } }: Survey): Finding {
  const message = `Disks go in the ${driver} pool ${name}`;
  const fix = 'Make a pool with ZFS, LVM or Ceph, and name it in BERTH_INCUS_POOL.';
  return FLAWS[driver] ? warning(`${message}, where ${FLAWS[driver]}.`, fix) : ok(`${message}.`);
}

function archives({ members }: Survey): Finding[] {
  const open = members.filter(({ has }) => has && !has.capsArchives).map(({ name }) => name);
  const message = `An export of a tenant's sparse file could fill the system disk of: ${open.join(', ')}.`;
  return open.length > 0
    ? [warning(message, 'Give each a storage.backups_volume with a size, as docs/incus.md describes.')]
    : [];
}

/** Checks the Incus or LXD cluster. It changes nothing, since the server creates its own project and network. */
export async function clusterFindings(config: Config): Promise<Finding[]> {
  const survey = await openIncus(config, { images: createImageStore(config) }).surveyor?.now();
  if (!survey) return [];
  const away = survey.members.filter(({ state }) => state !== 'online');
  return [
    ok(`The ${survey.product} cluster answers, and has ${count(survey.members.length, 'member')}.`),
    ...away.map(({ name, state }) =>
      warning(`Its member ${name} is ${state}.`, 'Bring it back, or remove it from the cluster.'),
    ),
    isolation(survey),
    storage(survey),
    ...archives(survey),
  ];
}
