import { hostname } from 'node:os';
import { z } from 'zod';
import type { ServerRole } from '../../config/peer-config.js';
import { errorMessage } from '../../lib/errors.js';
import { packageVersion } from '../../lib/fs/files.js';
import { formatCount, formatMib, formatUtcMinute } from '../../lib/text/units.js';
import type { IncusClusterInfo, MachineHost } from '../../machines/index.js';
import type { Db } from '../../storage/db/schema.js';
import { listServers } from '../../storage/peers/server-registry.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

/** A Berth server, or a member of the Incus or LXD cluster that runs machines, as `admin nodes` returns it. */
export interface NodeSummary {
  hostname: string;
  /**
   * The address at which the node is reached. Null for a standalone server, which shares its database with no other.
   */
  address: string | null;
  /** A Berth server's role, or 'member' for a host in the Incus or LXD cluster. */
  role: ServerRole | 'member';
  /**
   * For a Berth server, 'up', or 'silent' if its heartbeats have stopped. For a cluster member, the status that the
   * cluster reports, such as 'online', 'offline' or 'evacuated'.
   */
  state: string;
  version: string | null;
  startedAt: string | null;
  seenAt: string | null;
  /** The hardware of a cluster member. Absent unless the member has responded. */
  has?: { cpus: number; memoryMib: number; kvm: boolean };
}

function summariseStandaloneServer(): NodeSummary {
  const [startedAt, seenAt] = [new Date(performance.timeOrigin).toISOString(), new Date().toISOString()];
  return {
    hostname: hostname(),
    address: null,
    role: 'main',
    state: 'up',
    version: packageVersion(),
    startedAt,
    seenAt,
  };
}

async function summariseServers(db: Db): Promise<NodeSummary[]> {
  return (await listServers(db)).map(({ up, started_at, seen_at, ...identity }) => ({
    ...identity,
    state: up ? 'up' : 'silent',
    startedAt: started_at.toISOString(),
    seenAt: seen_at.toISOString(),
  }));
}

function summariseClusterMembers({ product, members }: IncusClusterInfo): NodeSummary[] {
  return members.map(({ name, address, state, has }) => ({
    ...{ hostname: name, address, role: 'member', state, startedAt: null, seenAt: null },
    version: has ? `${product} ${has.version}` : null,
    has: has && { cpus: has.cpus, memoryMib: has.memoryMib, kvm: has.kvm },
  }));
}

function formatHardware({ has }: NodeSummary): string {
  return has ? `${formatCount(has.cpus, 'CPU')}, ${formatMib(has.memoryMib)}, ${has.kvm ? 'KVM' : 'no KVM'}` : '';
}

/** Returns the `admin nodes` command. */
export function nodesCommand(options: { db: Db; cluster: object | undefined; machineHost: MachineHost }) {
  return defineCommand({
    name: 'admin nodes',
    summary: 'List the Berth servers and the Incus or LXD cluster members',
    details: [
      'This lists the Berth servers that share this database. If machines run on an Incus or LXD cluster, it also lists the hosts in that cluster.',
    ],
    ...ADMIN_ONLY,
    args: z.object({}),
    async run(_, { progress }): Promise<NodeSummary[]> {
      const incusCluster = await options.machineHost.incus.inspector
        ?.now()
        .catch((error: unknown) => progress(errorMessage(error)));
      return [
        ...(options.cluster ? await summariseServers(options.db) : [summariseStandaloneServer()]),
        ...(incusCluster ? summariseClusterMembers(incusCluster) : []),
      ];
    },
    render: (nodes, view) =>
      formatTable(
        nodes,
        [
          { title: 'HOST', value: (each) => each.hostname },
          { title: 'ADDRESS', value: (each) => each.address ?? '', optional: true },
          { title: 'ROLE', value: (each) => each.role },
          {
            title: 'STATE',
            value: ({ state, seenAt }) =>
              state === 'silent' && seenAt ? `silent since ${formatUtcMinute(seenAt)}` : state,
          },
          { title: 'VERSION', value: (each) => each.version ?? '' },
          { title: 'STARTED', value: ({ startedAt }) => (startedAt ? formatUtcMinute(startedAt) : '') },
          { title: 'HAS', value: formatHardware, optional: true },
        ],
        view,
      ),
  });
}
