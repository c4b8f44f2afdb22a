import { escapeInvisible } from './escape-invisible.js';

/** Returns the first element that matches the selector, and throws if there is none. */
export function find<Match extends Element = HTMLElement>(selector: string, within: ParentNode = document): Match {
  const found = within.querySelector<Match>(selector);
  if (!found) throw new Error(`The page has no ${selector}`);
  return found;
}

export function findAll<Match extends Element = HTMLElement>(selector: string, within: ParentNode = document): Match[] {
  return [...within.querySelectorAll<Match>(selector)];
}

/** Creates an element with the given text and class. Control characters in the text are escaped. */
export function createElement<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  text = '',
  className = '',
): HTMLElementTagNameMap[Tag] {
  return Object.assign(document.createElement(tag), { textContent: escapeInvisible(text) }, className && { className });
}

/** Formats an amount with its noun, such as "1 row" or "1,200 rows". */
export const formatCount = (amount: number, noun: string): string =>
  `${amount.toLocaleString('en-US')} ${noun}${amount === 1 ? '' : 's'}`;
