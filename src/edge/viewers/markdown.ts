import { createRequire } from 'node:module';
import MarkdownIt, { type Token } from 'markdown-it';
import { escapeInvisible } from '../../web/browser/escape-invisible.js';
import { Html, html } from '../../web/html.js';
import { highlightCode } from './highlight.js';
import type { RenderedFile } from './render-job.js';

const FRONT_MATTER = /^---\n([\w-]+:.*\n(?:.*\n){0,100}?)---(?:\n|$)/;
const ABSOLUTE_URL = /^([a-z][a-z0-9+.-]*:|\/\/)/i;

// Raw HTML in the source is escaped, not rendered.
const markdown = MarkdownIt({ html: false, linkify: true }).use(createRequire(import.meta.url)('markdown-it-footnote'));
const { rules } = markdown.renderer;

const textOf = (token: Token | undefined): string =>
  (token?.children ?? []).map(({ type, content }) => (type.endsWith('break') ? ' ' : content)).join('');

function renderCodeBlock({ info, content }: Token): string {
  const [language = ''] = info.trim().toLowerCase().split(/\s/, 1);
  if (language === 'mermaid') return html`<pre class="diagram" tabindex="0">${content}</pre>`.markup;
  return html`<pre tabindex="0"><code>${highlightCode(content, language)}</code></pre>`.markup;
}

rules.fence = (tokens, at) => renderCodeBlock(tokens[at] as Token);
rules.code_block = rules.fence;
rules.table_open = () => '<div class="scrolling" tabindex="0" role="group" aria-label="Table"><table>';
rules.table_close = () => '</table></div>';

/** Turns an image from another host into a link, because loading it would tell that host who reads the page. */
rules.image = (tokens, at) => {
  const [source, altText] = [`${tokens[at]?.attrGet('src')}`, textOf(tokens[at])];
  if (!ABSOLUTE_URL.test(source) || source.startsWith('data:'))
    return html`<img src="${source}" alt="${altText}" loading="lazy">`.markup;
  const inLink = tokens.findLast(({ type }, index) => index < at && type.startsWith('link_'))?.type === 'link_open';
  return (inLink ? html`${altText || source}` : html`<a href="${source}" rel="nofollow">${altText || source}</a>`)
    .markup;
};

// Allow `<br>`, which is the only way to break a line inside a table cell.
markdown.inline.ruler.push('break', (state, silent) => {
  const [tag] = /^<br ?\/?>/i.exec(state.src.slice(state.pos, state.pos + 6)) ?? [];
  if (tag && !silent) state.push('hardbreak', 'br', 0);
  state.pos += tag?.length ?? 0;
  return tag !== undefined;
});

rules.task = (tokens, at) =>
  tokens[at]?.content === ' '
    ? '<input type="checkbox" disabled aria-label="To do"> '
    : '<input type="checkbox" disabled checked aria-label="Done"> ';

/**
 * Adjusts the parsed tokens in three ways. It gives headings the same ids as GitHub does. It marks task list items. It
 * also turns table alignment styles into classes, because the Content-Security-Policy allows no inline styles.
 */
markdown.core.ruler.push('berth', ({ tokens, Token }) => {
  const used = new Map<string, number>();
  for (const [at, token] of tokens.entries()) {
    const style = token.attrGet('style');
    if (style) token.attrs = [['class', `${style}`.replace('text-align:', '')]];
    if (token.type === 'heading_open') {
      const id = textOf(tokens[at + 1])
        .toLowerCase()
        .replace(/[^\p{L}\p{M}\p{N} _-]/gu, '')
        .replaceAll(' ', '-');
      const before = used.get(id) ?? 0;
      used.set(id, before + 1);
      if (id) token.attrSet('id', before > 0 ? `${id}-${before}` : id);
    }
    const [first] = token.children ?? [];
    if (first?.type === 'text' && tokens[at - 2]?.type === 'list_item_open' && /^\[[ xX]\] /.test(first.content)) {
      token.children?.unshift(Object.assign(new Token('task', '', 0), { content: first.content.charAt(1) }));
      first.content = first.content.slice(4);
      tokens[at - 2]?.attrSet('class', 'task');
    }
  }
});

export function renderMarkdown(text: string): RenderedFile {
  const [front = '', fields = ''] = FRONT_MATTER.exec(text) ?? [];
  const env = {};
  const tokens = markdown.parse(escapeInvisible(text.slice(front.length)), env);
  const first = (type: string): string => textOf(tokens.find((_, at) => tokens[at - 1]?.type === type));
  const body = new Html(markdown.renderer.render(tokens, markdown.options, env));
  return {
    markup: html`<article class="prose">${body}</article>`.markup,
    title: /^title: *["']?(.*?)["']?$/m.exec(fields)?.[1] ?? first('heading_open'),
    description: first('paragraph_open'),
    diagrams: body.markup.includes('<pre class="diagram"'),
  };
}
