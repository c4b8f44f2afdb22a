import { hostname } from 'node:os';
import { z } from 'zod';
import { listMembers } from '../cluster/members.js';
import type { Db } from '../db/schema.js';
import { errorMessage } from '../lib/errors.js';
import { packageVersion } from '../lib/files.js';
import type { Role } from '../lib/peer-config.js';
import { count, formatMib, minute } from '../lib/units.js';
import type { Survey } from '../machines/incus/survey.js';
import type { Machines } from '../machines/machines.js';
import { ADMIN, type Command, command } from './command.js';
import { table } from './layout.js';

/** A Berth server or a cluster member, as `admin nodes` returns it. */
export interface NodeSummary {
  hostname: string;
  /** Null for a standalone server. */
  address: string | null;
  /** 'member' is a node of the Incus or LXD cluster that runs machines. */
  role: Role | 'member';
  /**
   * 'up' or 'silent' for a server. For a member, the cluster's own status, such as 'online', 'offline' or 'evacuated'.
   */
  state: string;
  version: string | null;
  startedAt: string | null;
  seenAt: string | null;
  /** The hardware of a cluster member. Absent unless the member has responded. */
  has?: { cpus: number; memoryMib: number; kvm: boolean };
}

function alone(): NodeSummary {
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

async function servers(db: Db): Promise<NodeSummary[]> {
  return (await listMembers(db)).map(({ up, started_at, seen_at, ...named }) => ({
    ...named,
    state: up ? 'up' : 'silent',
    startedAt: started_at.toISOString(),
    seenAt: seen_at.toISOString(),
  }));
}

function members({ product, members }: Survey): NodeSummary[] {
  return members.map(({ name, address, state, has }) => ({
    ...{ hostname: name, address, role: 'member', state, startedAt: null, seenAt: null },
    version: has ? `${product} ${has.version}` : null,
    has: has && { cpus: has.cpus, memoryMib: has.memoryMib, kvm: has.kvm },
  }));
}

function hardware({ has }: NodeSummary): string {
  return has ? `${count(has.cpus, 'CPU')}, ${formatMib(has.memoryMib)}, ${has.kvm ? 'KVM' : 'no KVM'}` : '';
}

/** Returns the `admin nodes` command. */
export function nodesCommand(options: { db: Db; cluster: object | undefined; machines: Machines }): Command {
  return command({
    name: 'admin nodes',
    summary: 'List the servers and cluster members',
    details: ['This lists the servers that share this database, and the members of the cluster that runs machines.'],
    ...ADMIN,
    args: z.object({}),
    async run(_, { say }): Promise<NodeSummary[]> {
      const survey = await options.machines.incus.surveyor?.now().catch((error: unknown) => say(errorMessage(error)));
      return [...(options.cluster ? await servers(options.db) : [alone()]), ...(survey ? members(survey) : [])];
    },
    render: (nodes, view) =>
      table(
        nodes,
        [
          { title: 'HOST', value: (each) => each.hostname },
          { title: 'ADDRESS', value: (each) => each.address ?? '', optional: true },
          { title: 'ROLE', value: (each) => each.role },
          {
            title: 'STATE',
            value: ({ state, seenAt }) => (state === 'silent' && seenAt ? `silent since ${minute(seenAt)}` : state),
          },
          { title: 'VERSION', value: (each) => each.version ?? '' },
          { title: 'STARTED', value: ({ startedAt }) => (startedAt ? minute(startedAt) : '') },
          { title: 'HAS', value: hardware, optional: true },
        ],
        view,
      ),
  });
}
