import { type Html, html, type Part } from '../lib/html.js';

export interface Column<Row> {
  title: string;
  cell(row: Row): Part;
  /** 'number' lines up on the right. 'actions' does too, and has a title only for screen readers. */
  kind?: 'number' | 'actions';
}

/** A box that scrolls sideways, which a keyboard must be able to reach. */
export function scrolling(label: string, content: Html): Html {
  return html`<div class="scrolling" tabindex="0" role="group" aria-label="${label}">${content}</div>`;
}

/** On a phone each row becomes a block, with the titles beside the cells. */
export function table<Row>(rows: Row[], columns: Column<Row>[], empty: Part): Html {
  if (rows.length === 0) return html`<div class="empty">${empty}</div>`;
  const heading = ({ title, kind }: Column<Row>): Html =>
    html`<th scope="col" class="${kind}">${kind === 'actions' ? html`<span class="unseen">${title}</span>` : title}</th>`;
  const cells = (row: Row): Html[] =>
    columns.map(
      ({ title, kind, cell }) => html`<td class="${kind}" data-title="${title}"><div>${cell(row)}</div></td>`,
    );
  return html`<table class="rows"><thead><tr>${columns.map(heading)}</tr></thead>
<tbody>${rows.map((row) => html`<tr>${cells(row)}</tr>`)}</tbody></table>`;
}
