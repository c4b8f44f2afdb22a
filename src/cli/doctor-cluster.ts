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

function storage({ pool: { name, driver } }: Survey): Finding {
  if (driver !== 'dir') return ok(`Disks go in the ${driver} pool ${name}.`);
  const message = `The pool ${name} is a plain folder, so each machine is a whole copy of its image, and its disk may not be capped.`;
  return warning(message, 'Make a pool with ZFS, Btrfs, LVM or Ceph, and name it in BERTH_INCUS_POOL.');
}

/** It only looks: the server makes its project and its network itself. */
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
  ];
}
