import { z } from 'zod';
import { limitVariable } from '../lib/limits.js';
import type { QueueLength } from '../lib/meters.js';
import { count, formatBytes, formatMib, minute } from '../lib/units.js';
import { type HostStatus, readStatus, type StatusOptions } from '../monitoring/status.js';
import { ADMIN, type Command, command } from './command.js';
import { fields } from './layout.js';

const UNKNOWN = 'not known, as the database is not answering';

const number = (amount: number): string => amount.toLocaleString('en-US');

function queueText(queue: QueueLength | null): string {
  return queue ? `${number(queue.running)} running, ${number(queue.waiting)} waiting` : UNKNOWN;
}

function connectionsText({ http, ssh }: HostStatus['connections']): string {
  return `HTTP ${number(http.open)} of ${number(http.limit)}, SSH ${number(ssh.open)} of ${number(ssh.limit)}`;
}

function refusalsText(refusals: HostStatus['refusals']): string {
  const reached = Object.entries(refusals).filter(([, times]) => times > 0);
  return reached.map(([name, times]) => `${number(times)} by ${limitVariable(name)}`).join(', ');
}

function diskText({ dataFreeBytes, storageFreeBytes, reserveBytes }: HostStatus['disk']): string {
  const [data, storage] = [formatBytes(dataFreeBytes), formatBytes(storageFreeBytes)];
  const free = data === storage ? `${data} free` : `${data} free for data and ${storage} for storage`;
  return `${free}, with a reserve of ${formatBytes(reserveBytes)}`;
}

function certificatesText(certificates: HostStatus['certificates']): string {
  if (!certificates) return UNKNOWN;
  const { soonestExpiry, ...states } = certificates;
  const present = Object.entries(states).filter(([, amount]) => amount > 0);
  const first = soonestExpiry ? `; the soonest expiry is ${minute(soonestExpiry)}` : '';
  return present.map(([state, amount]) => `${number(amount)} ${state}`).join(', ') + first;
}

/** Returns the `admin status` command. */
export function statusCommand(options: StatusOptions): Command {
  return command({
    name: 'admin status',
    summary: 'Show load, queues, connections, disk and certificates',
    ...ADMIN,
    args: z.object({}),
    run: () => readStatus(options),
    render: ({ cpus, load, memoryMib, freeMemoryMib, machines, queues, ...status }, view) =>
      fields(
        [
          ['Load', `${load.map((each) => each.toFixed(2)).join(' ')}, on ${count(cpus, 'CPU')}`],
          ['Memory', `${formatMib(freeMemoryMib)} free of ${formatMib(memoryMib)}`],
          ['Disk', diskText(status.disk)],
          [
            'Machines',
            `${machines.running} running, with ${formatMib(machines.memoryMib)} of ${formatMib(machines.allowedMemoryMib)}`,
          ],
          ['Connections', connectionsText(status.connections)],
          ['Refused', refusalsText(status.refusals)],
          ['Deploys', queueText(queues.deploys)],
          ['Builds', queueText(queues.builds)],
          ['Webhooks', queueText(queues.webhooks)],
          ['LLM holds', queues.llmHolds === null ? UNKNOWN : number(queues.llmHolds)],
          ['Certificates', certificatesText(status.certificates)],
        ],
        view.columns,
      ),
  });
}
