import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { card, displayUsd, formatInteger, periodSelector } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';

export async function creditCards(page: PageContext): Promise<HtmlPart> {
  const { days, links } = periodSelector(page);
  const usage = await page.run('admin usage', { days });
  const rows = htmlTable(
    // `admin usage` returns a list unless it is given an account, so this check only narrows the type.
    Array.isArray(usage) ? usage : [],
    [
      { title: 'Handle', cell: ({ handle }) => handle },
      { title: 'Balance', kind: 'number', cell: ({ balance }) => displayUsd(balance) },
      { title: 'Spent', kind: 'number', cell: ({ spent }) => displayUsd(spent) },
      { title: 'Calls', kind: 'number', cell: ({ calls }) => formatInteger(calls) },
      { title: 'Tokens', kind: 'number', cell: ({ tokens }) => formatInteger(tokens) },
    ],
    'There are no accounts.',
  );
  const fields = [
    { name: 'account', label: 'Handle' },
    { name: 'amount', label: 'Dollars', placeholder: '5.00' },
    { name: 'note', label: 'Note' },
    { name: 'remove', label: 'Subtract instead' },
  ];
  return [
    card(
      'Add credit',
      commandForm(page, { command: 'admin credit', fields, button: 'Change the balance', tone: 'primary' }),
    ),
    card('Balances and spending', [links, rows]),
  ];
}

export async function priceCards(page: PageContext): Promise<HtmlPart> {
  const all = page.url.searchParams.has('all');
  const providers = await page.run('admin provider ls');
  const rows = htmlTable(
    await page.run('admin price ls', { all }),
    [
      { title: 'Model', cell: ({ model }) => model },
      { title: 'Provider', cell: ({ provider }) => provider },
      { title: 'Input', kind: 'number', cell: ({ input }) => input },
      { title: 'Output', kind: 'number', cell: ({ output }) => output },
      { title: 'Cache read', kind: 'number', cell: ({ cacheRead }) => cacheRead },
      { title: 'Cache write', kind: 'number', cell: ({ cacheWrite }) => cacheWrite },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ model, provider, fromCatalog }) =>
          !fromCatalog &&
          commandForm(page, {
            command: 'admin price rm',
            fixed: { model, provider },
            button: 'Remove',
            subject: model,
            tone: 'danger',
          }),
      },
    ],
    "No custom prices are set, so the catalog's prices apply. Set one below for a model that is not in the catalog.",
  );
  const price = [
    { name: 'model', label: 'Model' },
    { name: 'provider', label: 'Provider', options: providers.map(({ name }) => name) },
    { name: 'input', label: 'Input' },
    { name: 'output', label: 'Output' },
    { name: 'cacheRead', label: 'Cache read' },
    { name: 'cacheWrite', label: 'Cache write' },
  ];
  const { percent } = await page.run('admin price markup');
  const markup = [{ name: 'percent', label: 'Percent', value: percent, required: true }];
  const toggle = html`<a href="${page.url.pathname}${!all && '?all'}">${all ? 'Hide' : 'Show'} catalog prices</a>`;
  return [
    card('Prices', rows, html`US dollars for a million tokens, with any mark-up. ${toggle}`),
    card(
      'Set a price',
      commandForm(page, {
        command: 'admin price set',
        fields: price,
        done: 'The price is set.',
        button: 'Set the price',
      }),
    ),
    card(
      'Mark-up',
      commandForm(page, { command: 'admin price markup', fields: markup, button: 'Save the mark-up' }),
      'It is added to every price.',
    ),
  ];
}
