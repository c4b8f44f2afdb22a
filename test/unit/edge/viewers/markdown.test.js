import t from 'tap';
import { renderMarkdown } from '#src/edge/viewers/markdown.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'Markdown cannot produce a script tag, an event handler or a javascript: link',
  madeOf(
    '<script>',
    '"',
    ' onerror=',
    '[a](',
    '![',
    '](',
    'javascript:',
    ')',
    '\n```',
    'js',
    'mermaid',
    '\n',
    '# ',
    '- [x] ',
    '|',
    '&#x6a;',
  ),
  (text) => !/<script|<[^>"]*(?:"[^"]*"[^>"]*)* on\w+=|(href|src)="javascript:/.test(renderMarkdown(text).markup),
);

t.test('Markdown supports footnotes, and line breaks in table cells', async (t) => {
  t.match(
    renderMarkdown('A claim[^1]\n\n| a |\n|-|\n| b<br>c |\n\n[^1]: source').markup,
    /href="#fn1".*b<br>\nc.*id="fn1".*source/s,
  );
});
