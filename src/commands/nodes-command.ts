import { hostname } from 'node:os';
import { z } from 'zod';
import { listMembers } from '../cluster/members.js';
import type { Db } from '../db/schema.js';
import { packageVersion } from '../lib/files.js';
import type { Role } from '../lib/peer-config.js';
import { minute } from '../lib/units.js';
import { type Command, command } from './command.js';
import { table } from './layout.js';

export interface NodeSummary {
  hostname: string;
  /** Null for a server that is on its own. */
  address: string | null;
  role: Role;
  state: 'up' | 'silent';
  version: string;
  startedAt: string;
  seenAt: string;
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

export function nodesCommand(options: { db: Db; cluster: object | undefined }): Command {
  return command({
    name: 'admin nodes',
    summary: 'List the servers that share this database',
    role: 'admin',
    scope: 'key',
    args: z.object({}),
    async run(): Promise<NodeSummary[]> {
      if (!options.cluster) return [alone()];
      return (await listMembers(options.db)).map(({ up, started_at, seen_at, ...named }) => ({
        ...named,
        state: up ? 'up' : 'silent',
        startedAt: started_at.toISOString(),
        seenAt: seen_at.toISOString(),
      }));
    },
    render: (nodes, view) =>
      table(
        nodes,
        [
          { title: 'HOST', value: (each) => each.hostname },
          { title: 'ADDRESS', value: (each) => each.address ?? '', optional: true },
          { title: 'ROLE', value: (each) => each.role },
          { title: 'STATE', value: (each) => (each.state === 'up' ? 'up' : `silent since ${minute(each.seenAt)}`) },
          { title: 'VERSION', value: (each) => each.version },
          { title: 'STARTED', value: (each) => minute(each.startedAt) },
        ],
        view,
      ),
  });
}
