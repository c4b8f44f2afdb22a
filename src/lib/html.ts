import { visible } from '../browser/visible.js';
import { escapeHtml } from './text.js';

/** Markup that is safe to put in a page. */
export class Html {
  constructor(readonly markup: string) {}
}

export type Part = Html | string | number | false | null | undefined | Part[];

function markupOf(part: Part): string {
  if (Array.isArray(part)) return part.map(markupOf).join('');
  if (part instanceof Html) return part.markup;
  return part === false || part === null || part === undefined ? '' : escapeHtml(visible(String(part)));
}

/** A template tag that keeps text as text, escape codes included. Put attribute values in quotes. */
export function html(strings: TemplateStringsArray, ...parts: Part[]): Html {
  return new Html(strings.map((string, at) => string + markupOf(parts[at])).join(''));
}
