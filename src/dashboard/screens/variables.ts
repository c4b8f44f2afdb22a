import { html } from '../../lib/html.js';
import { table } from '../../pages/parts.js';
import { form } from '../form.js';
import { card, code, columns } from '../parts.js';
import type { Tab } from './project.js';

export const variablesTab: Tab = async (desk, { name }) => {
  const show = desk.url.searchParams.has('show');
  const all = await desk.ask<{ key: string; value: string | null }[]>('env ls', { name, show });
  const rows = table(
    all,
    [
      { title: 'Key', cell: ({ key }) => code(key) },
      { title: 'Value', cell: ({ value }) => (value === null ? html`<span class="quiet">hidden</span>` : code(value)) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ key }) =>
          form(desk, {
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
    all.length > 0 && html` <a href="${desk.url.pathname}${!show && '?show'}">${show ? 'Hide' : 'Show'} the values</a>`;
  const one = form(desk, {
    command: 'env set',
    fixed: { name, stdin: true },
    fields: [
      { name: 'pairs', label: 'Key', placeholder: 'API_KEY' },
      { name: '-', label: 'Value', type: 'lines' },
    ],
    button: 'Set',
    tone: 'primary',
  });
  const many = form(desk, {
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
      columns(card('Set one', one), card('Import a .env file', many)),
    ],
  };
};
