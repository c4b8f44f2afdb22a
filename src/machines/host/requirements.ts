import type { Runtime } from '../../config/config.js';
import { BerthError } from '../../lib/errors.js';
import { exists } from '../../lib/fs/files.js';
import { findProgram } from '../../lib/process/child-process.js';

/** The Debian packages that machines need, each with a program or file that shows that it is installed. */
const PACKAGES = {
  bubblewrap: 'bwrap',
  cpio: 'cpio',
  'debian-archive-keyring': '/usr/share/keyrings/debian-archive-keyring.gpg',
  e2fsprogs: 'mke2fs',
  iproute2: 'ip',
  mmdebstrap: 'mmdebstrap',
  nftables: 'nft',
  'qemu-system-x86': 'qemu-system-x86_64',
  slirp4netns: 'slirp4netns',
  uidmap: 'newuidmap',
};

/** The packages needed to build the boot disk of a cluster's virtual machines. */
const CLUSTER_PACKAGES = { fdisk: 'sfdisk', mtools: 'mcopy', 'qemu-utils': 'qemu-img' };

export async function missingPackages(runtime?: Runtime): Promise<string[]> {
  const missing: string[] = [];
  for (const [name, probe] of Object.entries({ ...PACKAGES, ...(runtime === 'incus' && CLUSTER_PACKAGES) })) {
    if (!(await (probe.startsWith('/') ? exists(probe) : findProgram(probe)))) missing.push(name);
  }
  return missing;
}

/** Throws unless this host has what machines need. */
export async function checkHostRequirements(runtime?: Runtime): Promise<void> {
  if (process.arch !== 'x64') {
    throw new BerthError({
      code: 'unsupported',
      message: 'Machines need an x86-64 host.',
      fix: 'Static sites still work on this host.',
    });
  }
  const missing = await missingPackages(runtime);
  if (missing.length === 0) return;
  throw new BerthError({
    code: 'not_set_up',
    message: `This server cannot run machines yet: its host lacks ${missing.join(', ')}.`,
    fix: 'Ask its operator to run: berth setup',
  });
}
