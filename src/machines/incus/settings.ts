/* What an instance is given: its limits, what keeps it in, and its devices. */
import type { Size } from '../drivers/driver.js';
import { bridgeOf } from './groundwork.js';
import type { Kind, Survey } from './survey.js';

const MAX_PROCESSES = 1024;

export interface Settings {
  config: Record<string, string>;
  devices: Record<string, Record<string, string>>;
}

/** What a machine is given at each start. */
export interface Fitting {
  size: Size;
  /** The name of a volume, in the same pool as its disk. */
  volume?: string;
}

/** What it has had since it was made. */
interface Build {
  kind: Kind;
  pool: string;
  imageMib: number;
}

function configOf(kind: Kind, product: string, { size: { cpus, memoryMib }, volume }: Fitting): Settings['config'] {
  const common = {
    'limits.cpu': `${cpus}`,
    'limits.memory': `${memoryMib}MiB`,
    // Berth starts what should be running, since a guest cannot go on without its keys.
    'boot.autostart': 'false',
    'cluster.evacuate': volume ? 'auto' : 'migrate',
    [product === 'lxd' ? 'security.devlxd' : 'security.guestapi']: 'false',
  };
  if (kind === 'virtual-machine') return { ...common, 'security.secureboot': 'false' };
  return {
    ...common,
    // The number alone only pins it to that many cores, and not at once.
    'limits.cpu.allowance': `${cpus * 100}ms/100ms`,
    'limits.memory.swap': 'false',
    'limits.processes': `${MAX_PROCESSES}`,
    'security.privileged': 'false',
    'security.nesting': 'false',
    // The tenant may well install another /sbin/init.
    'raw.lxc': 'lxc.init.cmd = /.berth/bin/sh /.berth/init container',
  };
}

export function settingsOf(
  { project, outbound, product }: { project: string; outbound: boolean } & Pick<Survey, 'product'>,
  { kind, pool, imageMib }: Build,
  fitting: Fitting,
): Settings {
  const { size, volume } = fitting;
  const eth0 = {
    ...{ type: 'nic', name: 'eth0', network: bridgeOf(project) },
    ...{ 'security.port_isolation': 'true', 'security.mac_filtering': 'true', 'security.ipv4_filtering': 'true' },
  };
  const needsCd = kind === 'virtual-machine' && product !== 'lxd';
  const devices = {
    root: { type: 'disk', path: '/', pool, size: `${imageMib + size.diskMib}MiB` },
    ...(outbound && { eth0 }),
    ...(volume && { volume: { type: 'disk', path: '/.berth-volume', pool, source: volume } }),
    ...(needsCd && { agent: { type: 'disk', source: 'agent:config' } }),
  };
  return { devices, config: configOf(kind, product, fitting) };
}
