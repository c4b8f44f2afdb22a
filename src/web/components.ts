import { type Html, type HtmlPart, html } from './html.js';

export interface HtmlTableColumn<Row> {
  title: string;
  cell(row: Row): HtmlPart;
  /** A column of either kind is right-aligned. The title of an 'actions' column is shown only to screen readers. */
  kind?: 'number' | 'actions';
}

/** Wraps content in a box that scrolls sideways and can take keyboard focus. */
export function scrollBox(label: string, content: Html): Html {
  return html`<div class="scrolling" tabindex="0" role="group" aria-label="${label}">${content}</div>`;
}

/**
 * Renders a table, or `empty` if there are no rows. On a phone, each row becomes a block with the column titles beside
 * the cells.
 */
export function htmlTable<Row>(rows: Row[], columns: HtmlTableColumn<Row>[], empty: HtmlPart): Html {
  if (rows.length === 0) return html`<div class="empty">${empty}</div>`;
  const heading = ({ title, kind }: HtmlTableColumn<Row>): Html =>
    html`<th scope="col" class="${kind}">${kind === 'actions' ? html`<span class="unseen">${title}</span>` : title}</th>`;
  const cells = (row: Row): Html[] =>
    columns.map(
      ({ title, kind, cell }) => html`<td class="${kind}" data-title="${title}"><div>${cell(row)}</div></td>`,
    );
  return html`<table class="rows"><thead><tr>${columns.map(heading)}</tr></thead>
<tbody>${rows.map((row) => html`<tr>${cells(row)}</tr>`)}</tbody></table>`;
}
