import { type Node, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';
import { formatCount } from '../../lib/text/units.js';
import { type Html, html } from '../../web/html.js';

/**
 * Values nested deeper than this are shown as plain text, because browsers flatten HTML elements that nest much deeper.
 */
const MAX_DEPTH = 100;
const MAX_VALUES = 40_000;
const EXPANDED_BY_DEFAULT = { depth: 3, children: 30 };

/**
 * Renders JSON as a collapsible tree, or returns the reason why it cannot. Numbers keep their spelling and keys their
 * order, which `JSON.parse` would not preserve.
 */
export function renderJsonTree(text: string): Html | { problem: string } {
  const errors: ParseError[] = [];
  const root = parseTree(text, errors, { allowTrailingComma: true });
  const [error] = errors;
  if (error || !root) {
    const line = text.slice(0, error?.offset).split('\n').length;
    const reason = error ? printParseErrorCode(error.error).replace(/\B[A-Z]/g, ' $&') : 'no value';
    return { problem: `This is not valid JSON (line ${line}: ${reason.toLowerCase()}), so it is shown as text.` };
  }

  if ((text.match(/[,[{]/g)?.length ?? 0) > MAX_VALUES)
    return { problem: 'This has too many values for a tree, so it is shown as text.' };

  function branch(node: Node, label: Html | undefined, depth: number): Html {
    const { type, children, offset, length } = node;
    if (!children?.length || depth > MAX_DEPTH) {
      const shown = type === 'string' ? `"${node.value}"` : text.slice(offset, offset + length);
      return html`<div>${label}<span class="${type}">${shown}</span></div>`;
    }
    const inside = children.map((child, index) => {
      const [key, value = child] = child.type === 'property' ? (child.children ?? []) : [];
      return branch(value, html`<span class="${key ? 'key' : 'index'}">${key?.value ?? index}:</span> `, depth + 1);
    });
    const size =
      type === 'array' ? `[${formatCount(inside.length, 'item')}]` : `{${formatCount(inside.length, 'key')}}`;
    const open = depth === 0 || (depth < EXPANDED_BY_DEFAULT.depth && inside.length <= EXPANDED_BY_DEFAULT.children);
    return html`<details${open && html` open`}><summary>${label}<span class="index">${size}</span></summary>${inside}</details>`;
  }

  return html`<div class="tools" hidden><button data-open="all">Expand all</button><button data-open="top">Collapse all</button></div>
<div class="tree">${branch(root, undefined, 0)}</div>`;
}
