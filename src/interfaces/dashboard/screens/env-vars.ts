import { htmlTable } from '../../../web/components.js';
import { html } from '../../../web/html.js';
import { card, cardColumns, inlineCode } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { ProjectTab } from './project-tabs.js';

export const variablesTab: ProjectTab = async (page, { name }) => {
  const show = page.url.searchParams.has('show');
  const all = await page.run('env ls', { name, show });
  const rows = htmlTable(
    all,
    [
      { title: 'Key', cell: ({ key }) => inlineCode(key) },
      {
        title: 'Value',
        cell: ({ value }) => (value === null ? html`<span class="quiet">hidden</span>` : inlineCode(value)),
      },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ key }) =>
          commandForm(page, {
            command: 'env unset',
            fixed: { name, keys: key },
            button: 'Remove',
            subject: key,
            tone: 'danger',
          }),
      },
    ],
    'It has no environment variables. Set one below.',
  );
  const toggle =
    all.length > 0 && html` <a href="${page.url.pathname}${!show && '?show'}">${show ? 'Hide' : 'Show'} the values</a>`;
  const setForm = commandForm(page, {
    command: 'env set',
    fixed: { name, stdin: true },
    fields: [
      { name: 'pairs', label: 'Key', placeholder: 'API_KEY' },
      { name: '-', label: 'Value', type: 'lines' },
    ],
    button: 'Set',
    tone: 'primary',
  });
  const importForm = commandForm(page, {
    command: 'env import',
    fixed: { name },
    fields: [{ name: '-', label: 'Its text', type: 'lines', placeholder: 'KEY=value', required: true }],
    button: 'Import',
  });
  return {
    main: [
      card(
        'Variables',
        rows,
        html`Builds and processes get these environment variables. A change creates a new release.${toggle}`,
      ),
      cardColumns(card('Set one', setForm), card('Import a .env file', importForm)),
    ],
  };
};
