import { z } from 'zod';
import { limitVariable } from '../../config/limits.js';
import type { QueueLength } from '../../core/quotas/meters.js';
import { formatBytes, formatCount, formatMib, formatUtcMinute } from '../../lib/text/units.js';
import { type HostStatus, type HostStatusOptions, readHostStatus } from '../../ops/monitoring/host-status.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatFields } from '../framework/text-layout.js';

const UNKNOWN = 'not known, as the database is not answering';

const formatNumber = (amount: number): string => amount.toLocaleString('en-US');

function formatQueue(queue: QueueLength | null): string {
  return queue ? `${formatNumber(queue.running)} running, ${formatNumber(queue.waiting)} waiting` : UNKNOWN;
}

function formatConnections({ http, ssh }: HostStatus['connections']): string {
  return `HTTP ${formatNumber(http.open)} of ${formatNumber(http.limit)}, SSH ${formatNumber(ssh.open)} of ${formatNumber(ssh.limit)}`;
}

/** Lists how many times each limit has caused a refusal, leaving out the limits that have caused none. */
function formatRefusals(refusals: HostStatus['refusals']): string {
  const reached = Object.entries(refusals).filter(([, times]) => times > 0);
  return reached.map(([name, times]) => `${formatNumber(times)} by ${limitVariable(name)}`).join(', ');
}

function formatDisk({ dataFreeBytes, storageFreeBytes, reserveBytes }: HostStatus['disk']): string {
  const [data, storage] = [formatBytes(dataFreeBytes), formatBytes(storageFreeBytes)];
  const free = data === storage ? `${data} free` : `${data} free for data and ${storage} for storage`;
  return `${free}, with a reserve of ${formatBytes(reserveBytes)}`;
}

function formatCertificates(certificates: HostStatus['certificates']): string {
  if (!certificates) return UNKNOWN;
  const { soonestExpiry, ...states } = certificates;
  const present = Object.entries(states).filter(([, amount]) => amount > 0);
  const expiryNote = soonestExpiry ? `; the soonest expiry is ${formatUtcMinute(soonestExpiry)}` : '';
  return present.map(([state, amount]) => `${formatNumber(amount)} ${state}`).join(', ') + expiryNote;
}

/** Returns the `admin status` command. */
export function statusCommand(options: HostStatusOptions) {
  return defineCommand({
    name: 'admin status',
    featured: true,
    summary: 'Show load, queues, connections, disk and certificates',
    ...ADMIN_ONLY,
    args: z.object({}),
    run: () => readHostStatus(options),
    render: ({ cpus, load, memoryMib, freeMemoryMib, machines, queues, ...status }, view) =>
      formatFields(
        [
          ['Load', `${load.map((each) => each.toFixed(2)).join(' ')}, on ${formatCount(cpus, 'CPU')}`],
          ['Memory', `${formatMib(freeMemoryMib)} free of ${formatMib(memoryMib)}`],
          ['Disk', formatDisk(status.disk)],
          [
            'Machines',
            `${machines.running} running, with ${formatMib(machines.memoryMib)} of ${formatMib(machines.allowedMemoryMib)}`,
          ],
          ['Connections', formatConnections(status.connections)],
          ['Refused', formatRefusals(status.refusals)],
          ['Deploys', formatQueue(queues.deploys)],
          ['Builds', formatQueue(queues.builds)],
          ['Webhooks', formatQueue(queues.webhooks)],
          ['LLM calls', queues.llmHolds === null ? UNKNOWN : formatNumber(queues.llmHolds)],
          ['Certificates', formatCertificates(status.certificates)],
        ],
        view.columns,
      ),
  });
}
