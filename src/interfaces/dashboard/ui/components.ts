import { formatTimeAgo, formatUtcMinute } from '../../../lib/text/units.js';
import { type Html, type HtmlPart, html } from '../../../web/html.js';
import type { PageContext } from './page-context.js';

const TONES: [string, RegExp][] = [
  ['good', /^(live|running|ok|valid)$/],
  ['bad', /^(failed|crashed|crashing|locked|down|expired)$/],
  ['busy', /^(deploying|starting|stopping|restarting|draining|unproved|misdirected)$/],
];

export const projectPath = (name: string, tab = ''): string => `/names/${encodeURIComponent(name)}${tab && `/${tab}`}`;

export function badge(state: string, tone = TONES.find(([, states]) => states.test(state))?.[0]): Html {
  return html`<span class="badge ${tone}">${state}</span>`;
}

export function relativeTime(time: string | null): Html {
  return time
    ? html`<time datetime="${time}" title="${formatUtcMinute(time)}">${formatTimeAgo(time)}</time>`
    : html`never`;
}

export const inlineCode = (text: HtmlPart): Html => html`<code>${text}</code>`;

/** Renders a command or value, to which the page's script adds a copy button. */
export const copyable = (text: string): Html => html`<div class="copyable"><pre tabindex="0">${text}</pre></div>`;

export const copyableSshCommand = ({ addresses }: Pick<PageContext, 'addresses'>, line: string): Html =>
  copyable(addresses.ssh() + line);

export const externalLink = (url: string, text = url.replace(/^https:\/\//, '')): Html =>
  html`<a href="${url}" rel="noreferrer">${text}</a>`;

/** Renders a titled card. Returns false if it has no content, as when the user may not use any of its forms. */
export function card(title: string, content: HtmlPart, description?: HtmlPart): Html | false {
  if ([content].flat().every((part) => !part)) return false;
  return html`<section class="card"><h2>${title}</h2>${description && html`<p class="quiet">${description}</p>`}${content}</section>`;
}

export const cardColumns = (...cards: HtmlPart[]): Html => html`<div class="columns">${cards}</div>`;

export const buttonRow = (...forms: HtmlPart[]): Html | false =>
  forms.some(Boolean) && html`<div class="buttons">${forms}</div>`;

/** Renders a list of labels and values, leaving out pairs with no value. */
export function factList(pairs: [string, HtmlPart][]): Html {
  const present = pairs.filter(([, value]) => value);
  return html`<dl class="facts">${present.map(([label, value]) => html`<dt>${label}</dt><dd>${value}</dd>`)}</dl>`;
}

export function figureList(pairs: [string, HtmlPart][]): Html {
  return html`<dl class="figures">${pairs.map(([label, value]) => html`<div><dt>${label}</dt><dd>${value}</dd></div>`)}</dl>`;
}

/**
 * Formats a dollar amount for display. Amounts are stored to nine decimal places, so this rounds to cents, or to two
 * significant digits below ten cents.
 */
export function displayUsd(amount: string): string {
  const dollars = Number(amount);
  const digits = dollars !== 0 && Math.abs(dollars) < 0.1 ? { maximumSignificantDigits: 2 } : {};
  return dollars.toLocaleString('en-US', { style: 'currency', currency: 'USD', ...digits });
}

export const formatInteger = (amount: number): string => amount.toLocaleString('en-US');

const PERIODS = [7, 30, 90];

/** Returns the number of days that a page covers, and the links that change it. */
export function periodSelector({ url }: PageContext): { days: number; links: Html } {
  const days = PERIODS.find((each) => `${each}` === url.searchParams.get('days')) ?? 30;
  const link = (each: number): Html =>
    html`<a href="?days=${each}"${each === days && html` aria-current="true"`}>${each} days</a>`;
  return { days, links: html`<nav class="periods" aria-label="Period">${PERIODS.map(link)}</nav>` };
}
