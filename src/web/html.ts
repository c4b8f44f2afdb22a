import { escapeHtml } from '../lib/text/strings.js';
import { escapeInvisible } from './browser/escape-invisible.js';

/** Markup that is safe to put in a page. */
export class Html {
  constructor(readonly markup: string) {}
}

/** A value that can be interpolated in an `html` template. False, null and undefined render as nothing. */
export type HtmlPart = Html | string | number | false | null | undefined | HtmlPart[];

function markupOf(part: HtmlPart): string {
  if (Array.isArray(part)) return part.map(markupOf).join('');
  if (part instanceof Html) return part.markup;
  return part === false || part === null || part === undefined ? '' : escapeHtml(escapeInvisible(String(part)));
}

/**
 * A template tag that escapes interpolated text and makes its control characters visible. Always put quotes around an
 * interpolated attribute value, because escaping does not make an unquoted one safe.
 */
export function html(strings: TemplateStringsArray, ...parts: HtmlPart[]): Html {
  return new Html(strings.map((string, index) => string + markupOf(parts[index])).join(''));
}
