/**
 * Charts rendered as SVG on the server. Sizes are percentages, so a chart fits any width and its text is never
 * stretched.
 */

import { htmlTable } from '../../../web/components.js';
import { type Html, type HtmlPart, html } from '../../../web/html.js';

const MAX_BARS = 10;

export interface ChartPoint {
  label: string;
  amount: number;
  /** The amount, formatted for display. */
  text: string;
}

const percent = (share: number): string => `${(100 * share).toFixed(2)}%`;

function dayName(day: string): string {
  return new Date(day).toLocaleDateString('en-US', { month: 'short', day: 'numeric', timeZone: 'UTC' });
}

/** Renders a column for each day, oldest first, with the same figures in a table below. */
export function dayChart(title: string, days: ChartPoint[]): Html {
  const peak = days.reduce((best, each) => (each.amount > best.amount ? each : best));
  function column({ label, amount, text }: ChartPoint, index: number): Html {
    const height = amount > 0 ? Math.max(0.015, amount / peak.amount) : 0;
    const [x, width] = [percent((index + 0.12) / days.length), percent(0.76 / days.length)];
    return html`<g><title>${dayName(label)}: ${text}</title><rect class="lane" x="${x}" width="${width}" height="100%"/>
<rect x="${x}" width="${width}" y="${percent(1 - height)}" height="${percent(height)}" rx="2"/></g>`;
  }
  const caption = peak.amount > 0 ? `Most: ${peak.text}, on ${dayName(peak.label)}` : 'Nothing in this period';
  const ticks = [0, Math.floor((days.length - 1) / 2), days.length - 1].map((index) =>
    dayName(days[index]?.label ?? ''),
  );
  const rows = htmlTable(
    days.filter(({ amount }) => amount > 0).reverse(),
    [
      { title: 'Day', cell: ({ label }) => label },
      { title, cell: ({ text }) => text, kind: 'number' },
    ],
    '',
  );
  return html`<figure class="chart"><figcaption class="quiet">${caption}</figcaption>
<svg role="img" aria-label="${title} by day">${days.map(column)}</svg>
<div class="ticks quiet">${ticks.map((tick) => html`<span>${tick}</span>`)}</div></figure>
${peak.amount > 0 && html`<details><summary>As a table</summary>${rows}</details>`}`;
}

/** Renders a horizontal bar that is filled to `share`, from 0 to 1. */
export function meterBar(share: number): Html {
  const width = percent(Math.min(1, share || 0));
  return html`<svg class="meter" aria-hidden="true"><rect class="lane" width="100%" height="100%" rx="3"/><rect width="${width}" height="100%" rx="3"/></svg>`;
}

/** Renders a bar for each of the first few points. Pass them sorted, largest first. */
export function barChart(points: ChartPoint[], empty: HtmlPart): Html {
  if (points.length === 0) return html`<div class="empty">${empty}</div>`;
  const maxAmount = Math.max(...points.slice(0, MAX_BARS).map(({ amount }) => amount));
  const bar = ({ label, amount, text }: ChartPoint): Html =>
    html`<li><span>${label}</span><b>${text}</b>${meterBar(amount / maxAmount)}</li>`;
  const rest = points.length > MAX_BARS && html`<p class="quiet">And ${points.length - MAX_BARS} more.</p>`;
  return html`<ul class="bars">${points.slice(0, MAX_BARS).map(bar)}</ul>${rest}`;
}
