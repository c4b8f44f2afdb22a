import { KV_AUDIENCES } from '../../../commands/resources/app-settings.js';
import type { AppSummary } from '../../../commands/resources/app-summary.js';
import { BerthError } from '../../../lib/errors.js';
import { formatBytes, formatCount } from '../../../lib/text/units.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { card, inlineCode, relativeTime } from '../ui/components.js';
import { commandForm, onOffField, settingForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';
import type { ProjectTab } from './project-tabs.js';

const KEYS_SHOWN = 50;
const VALUE_PREVIEW_LENGTH = 300;

async function kvCard(page: PageContext, { name, kv, kvRead, kvWrite }: AppSummary): Promise<HtmlPart> {
  const after = page.url.searchParams.get('after') ?? undefined;
  const { items, keys, bytes, more } = await page.run('kv ls', { name, after, limit: KEYS_SHOWN });
  const switches = commandForm(page, {
    command: 'set',
    fixed: { name },
    fields: [
      onOffField('settings.kv', 'Store', kv),
      { name: 'settings.kv-read', label: 'Who reads', options: KV_AUDIENCES, value: kvRead },
      { name: 'settings.kv-write', label: 'Who writes', options: KV_AUDIENCES, value: kvWrite },
    ],
    done: 'Saved.',
    button: 'Save',
    subject: "the store's settings",
  });
  const rows = htmlTable(
    items,
    [
      { title: 'Key', cell: ({ key }) => inlineCode(key) },
      {
        title: 'Value',
        cell: ({ json }) =>
          inlineCode(json.length > VALUE_PREVIEW_LENGTH ? `${json.slice(0, VALUE_PREVIEW_LENGTH)}…` : json),
      },
      { title: 'Changed', cell: ({ updatedAt }) => relativeTime(updatedAt) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ key }) =>
          commandForm(page, { command: 'kv rm', fixed: { name, key }, button: 'Remove', subject: key, tone: 'danger' }),
      },
    ],
    html`Nothing is stored. A page can ${inlineCode('PUT')} JSON to ${inlineCode('/_berth/kv/KEY')}, or you can here.`,
  );
  const next =
    more && html`<p><a href="?${`${new URLSearchParams({ after: items.at(-1)?.key ?? '' })}`}">More keys</a></p>`;
  const fields = [
    { name: 'key', label: 'Key' },
    { name: 'value', label: 'JSON', required: true },
  ];
  return card(
    'Key-value store',
    [switches, rows, next, commandForm(page, { command: 'kv set', fixed: { name }, fields, button: 'Store' })],
    html`Small JSON values at ${inlineCode('/_berth/kv')}. It has ${formatCount(keys, 'key')}, of ${formatBytes(bytes)}.`,
  );
}

async function proxyCard(page: PageContext, { name }: AppSummary): Promise<HtmlPart> {
  const { on, routes, secrets } = await page.run('proxy show', { name });
  const routeRows = htmlTable(
    routes,
    [
      { title: 'Path', cell: ({ path }) => inlineCode(path) },
      { title: 'Methods', cell: ({ methods }) => methods.join(', ') },
      {
        title: 'Goes to',
        cell: ({ url, problem }) =>
          html`${url ?? 'the LLM proxy'}${problem && html`<p class="problem">${problem}</p>`}`,
      },
    ],
    html`It has no routes. Name them in berth.json: ${inlineCode('{"proxy": {"api": {"url": "https://api.example.com/"}}}')}`,
  );
  const secretRows = htmlTable(
    secrets,
    [
      { title: 'Secret', cell: ({ key }) => inlineCode(key) },
      { title: 'Goes only to', cell: ({ hosts }) => hosts.join(', ') },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ key }) =>
          commandForm(page, {
            command: 'proxy secret rm',
            fixed: { name, key },
            button: 'Remove',
            subject: key,
            tone: 'danger',
          }),
      },
    ],
    'It has no secrets. One that you store here cannot be read back.',
  );
  const add = commandForm(page, {
    command: 'proxy secret set',
    fixed: { name },
    fields: [
      { name: 'key', label: 'Secret', placeholder: 'API_KEY' },
      { name: '-', label: 'Value', type: 'secret', required: true },
      { name: 'host', label: 'Host', placeholder: 'api.example.com' },
    ],
    button: 'Store the secret',
  });
  const toggle = settingForm(
    page,
    name,
    onOffField('proxy', 'Routes', on),
    'Every visitor who can open the site can call them.',
  );
  return card(
    'Proxy routes',
    [toggle, routeRows, secretRows, add],
    'Pages call an outside API through these, and the server adds its secret.',
  );
}

export const servicesTab: ProjectTab = async (page, site) => {
  if (site.kind === 'machine')
    throw new BerthError({
      code: 'wrong_kind',
      message: `${site.name} is not a site or app.`,
      fix: 'To see what it is',
      command: `show ${site.name}`,
    });
  const options = [
    ['off', 'Off'],
    ['on', 'On'],
    ['public', 'On, with public totals'],
  ] as const;
  const counting = { name: 'stats', label: 'Counting', options, value: site.stats };
  return {
    main: [
      await kvCard(page, site),
      await proxyCard(page, site),
      card(
        'Visit counts',
        settingForm(page, site.name, counting, 'The chart is on the overview, and the JSON at /_berth/stats.'),
      ),
    ],
  };
};
