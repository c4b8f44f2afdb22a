import { formatBytes, formatCount, formatMib } from '../../../lib/text/units.js';
import type { DiskReport } from '../../../machines/index.js';
import type { HostStatus } from '../../../ops/monitoring/host-status.js';
import { certificateText } from '../../../services/tls/certificate-status.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { barChart, type ChartPoint, meterBar } from '../ui/charts.js';
import { badge, buttonRow, card, cardColumns } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';

const sizePoints = (all: { name: string; bytes: number }[]): ChartPoint[] =>
  all
    .map(({ name, bytes }) => ({ label: name, amount: bytes, text: formatBytes(bytes) }))
    .sort((a, b) => b.amount - a.amount);

function capacityCard(
  { cpus, load: [load = 0], memoryMib, freeMemoryMib, machines }: HostStatus,
  { parts, freeBytes }: DiskReport,
): HtmlPart {
  const used = parts.reduce((sum, { bytes }) => sum + bytes, 0);
  const gauges: [string, string, number][] = [
    ['Load', `${load.toFixed(2)} on ${formatCount(cpus, 'CPU')}`, load / cpus],
    [
      'Memory in use',
      `${formatMib(memoryMib - freeMemoryMib)} of ${formatMib(memoryMib)}`,
      1 - freeMemoryMib / memoryMib,
    ],
    [
      `Memory given to ${formatCount(machines.running, 'machine')}`,
      `${formatMib(machines.memoryMib)} of ${formatMib(machines.allowedMemoryMib)}`,
      machines.memoryMib / machines.allowedMemoryMib,
    ],
    ['Disk', `${formatBytes(used)} used, ${formatBytes(freeBytes)} free`, used / (used + freeBytes)],
  ];
  return card(
    'Capacity',
    html`<ul class="bars">${gauges.map(([label, text, share]) => html`<li><span>${label}</span><b>${text}</b>${meterBar(share)}</li>`)}</ul>`,
  );
}

export async function hostCards(page: PageContext): Promise<HtmlPart> {
  const disk = await page.run('admin df');
  const certificates = htmlTable(
    await page.run('admin certificates'),
    [
      { title: 'Name', cell: ({ name }) => name },
      { title: 'State', cell: ({ state }) => badge(state) },
      { title: 'About', cell: certificateText },
    ],
    'There are none.',
  );
  const prune = buttonRow(
    commandForm(page, { command: 'admin prune', button: 'List unused data' }),
    commandForm(page, { command: 'admin prune', fixed: { yes: true }, button: 'Remove unused data', tone: 'danger' }),
  );
  const byAccount = sizePoints(disk.accounts.map(({ handle, bytes }) => ({ name: handle, bytes })));
  return [
    capacityCard(await page.run('admin status'), disk),
    cardColumns(
      card('Disk usage', [barChart(sizePoints(disk.parts), ''), prune]),
      card("Machines' disks, by account", barChart(byAccount, 'Nobody has a machine.')),
    ),
    card('Certificates', certificates),
  ];
}
