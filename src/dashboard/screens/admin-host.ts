import { html, type Part } from '../../lib/html.js';
import { count, formatBytes, formatMib } from '../../lib/units.js';
import type { DiskReport } from '../../machines/housekeeping.js';
import type { HostStatus } from '../../monitoring/status.js';
import { table } from '../../pages/parts.js';
import { type CertificateState, certificateText } from '../../tls/states.js';
import { barChart, meter, type Point } from '../charts.js';
import type { Desk } from '../desk.js';
import { form } from '../form.js';
import { badge, buttons, card, columns } from '../parts.js';

const sizes = (all: { name: string; bytes: number }[]): Point[] =>
  all
    .map(({ name, bytes }) => ({ label: name, amount: bytes, text: formatBytes(bytes) }))
    .sort((a, b) => b.amount - a.amount);

function capacity(
  { cpus, load: [load = 0], memoryMib, freeMemoryMib, machines }: HostStatus,
  { parts, freeBytes }: DiskReport,
): Part {
  const used = parts.reduce((sum, { bytes }) => sum + bytes, 0);
  const gauges: [string, string, number][] = [
    ['Load', `${load.toFixed(2)} on ${count(cpus, 'CPU')}`, load / cpus],
    [
      'Memory in use',
      `${formatMib(memoryMib - freeMemoryMib)} of ${formatMib(memoryMib)}`,
      1 - freeMemoryMib / memoryMib,
    ],
    [
      `Memory given to ${count(machines.running, 'machine')}`,
      `${formatMib(machines.memoryMib)} of ${formatMib(machines.allowedMemoryMib)}`,
      machines.memoryMib / machines.allowedMemoryMib,
    ],
    ['Disk', `${formatBytes(used)} used, ${formatBytes(freeBytes)} free`, used / (used + freeBytes)],
  ];
  return card(
    'Capacity',
    html`<ul class="bars">${gauges.map(([label, text, share]) => html`<li><span>${label}</span><b>${text}</b>${meter(share)}</li>`)}</ul>`,
  );
}

export async function hostCards(desk: Desk): Promise<Part> {
  const disk = await desk.ask<DiskReport>('admin df');
  const certificates = table(
    await desk.ask<CertificateState[]>('admin certificates'),
    [
      { title: 'Name', cell: ({ name }) => name },
      { title: 'State', cell: ({ state }) => badge(state) },
      { title: 'About', cell: certificateText },
    ],
    'There are none.',
  );
  const prune = buttons(
    form(desk, { command: 'admin prune', button: 'List unused data' }),
    form(desk, { command: 'admin prune', fixed: { yes: true }, button: 'Remove unused data', tone: 'danger' }),
  );
  const byAccount = sizes(disk.accounts.map(({ handle, bytes }) => ({ name: handle, bytes })));
  return [
    capacity(await desk.ask<HostStatus>('admin status'), disk),
    columns(
      card('Disk usage', [barChart(sizes(disk.parts), ''), prune]),
      card("Machines' disks, by account", barChart(byAccount, 'Nobody has a machine.')),
    ),
    card('Certificates', certificates),
  ];
}
