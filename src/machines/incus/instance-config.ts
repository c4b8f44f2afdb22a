/** Builds an instance's configuration: its resource limits, isolation settings and devices. */
import type { MachineSize } from '../drivers/driver.js';
import { bridgeName } from './bootstrap.js';
import type { IncusClusterInfo, IncusInstanceType } from './cluster-info.js';

const MAX_PROCESSES = 1024;

export interface InstanceSettings {
  config: Record<string, string>;
  devices: Record<string, Record<string, string>>;
}

/**
 * The resources that can change after an instance is created. Its configuration is updated to match them at each start.
 */
export interface InstanceResources {
  size: MachineSize;
  /** The name of a volume in the same pool as the machine's disk. */
  volume?: string;
}

/** The properties that were fixed when the instance was created. */
interface CreationProperties {
  kind: IncusInstanceType;
  pool: string;
  imageMib: number;
}

function instanceConfig(
  kind: IncusInstanceType,
  product: string,
  { size: { cpus, memoryMib }, volume }: InstanceResources,
): InstanceSettings['config'] {
  const common = {
    'limits.cpu': `${cpus}`,
    'limits.memory': `${memoryMib}MiB`,
    // The cluster must not start machines on its own, because a guest cannot finish booting until Berth sends it its
    // SSH keys.
    'boot.autostart': 'false',
    'cluster.evacuate': volume ? 'auto' : 'migrate',
    [product === 'lxd' ? 'security.devlxd' : 'security.guestapi']: 'false',
  };
  if (kind === 'virtual-machine') return { ...common, 'security.secureboot': 'false' };
  return {
    ...common,
    // Cap the CPU time too, because `limits.cpu` only pins the container to that many cores, and takes a moment to
    // apply.
    'limits.cpu.allowance': `${cpus * 100}ms/100ms`,
    'limits.memory.swap': 'false',
    'limits.processes': `${MAX_PROCESSES}`,
    'security.privileged': 'false',
    'security.nesting': 'false',
    // Name the init explicitly, because the tenant may install another /sbin/init.
    'raw.lxc': 'lxc.init.cmd = /.berth/bin/sh /.berth/init container',
  };
}

export function instanceSettings(
  { project, outbound, product }: { project: string; outbound: boolean } & Pick<IncusClusterInfo, 'product'>,
  { kind, pool, imageMib }: CreationProperties,
  resources: InstanceResources,
): InstanceSettings {
  const { size, volume } = resources;
  const eth0 = {
    ...{ type: 'nic', name: 'eth0', network: bridgeName(project) },
    ...{ 'security.port_isolation': 'true', 'security.mac_filtering': 'true', 'security.ipv4_filtering': 'true' },
  };
  const needsAgentDrive = kind === 'virtual-machine' && product !== 'lxd';
  const devices = {
    root: { type: 'disk', path: '/', pool, size: `${imageMib + size.diskMib}MiB` },
    ...(outbound && { eth0 }),
    ...(volume && { volume: { type: 'disk', path: '/.berth-volume', pool, source: volume } }),
    ...(needsAgentDrive && { agent: { type: 'disk', source: 'agent:config' } }),
  };
  return { devices, config: instanceConfig(kind, product, resources) };
}
