import type { AppSummary } from '../../commands/app-summary.js';
import type { KvListing } from '../../commands/kv-commands.js';
import type { ProxySummary } from '../../commands/proxy-commands.js';
import { AUDIENCES } from '../../commands/settings.js';
import { html, type Part } from '../../lib/html.js';
import { count, formatBytes } from '../../lib/units.js';
import { table } from '../../pages/parts.js';
import type { Desk } from '../desk.js';
import { form, onOff, setting } from '../form.js';
import { card, code, when } from '../parts.js';
import type { Tab } from './project.js';

const KEYS_SHOWN = 50;
const VALUE_SHOWN = 300;

async function store(desk: Desk, { name, kv, kvRead, kvWrite }: AppSummary): Promise<Part> {
  const after = desk.url.searchParams.get('after') ?? undefined;
  const { items, keys, bytes, more } = await desk.ask<KvListing>('kv ls', { name, after, limit: KEYS_SHOWN });
  const switches = form(desk, {
    command: 'set',
    fixed: { name },
    fields: [
      onOff('settings.kv', 'Store', kv),
      { name: 'settings.kv-read', label: 'Who reads', options: AUDIENCES, value: kvRead },
      { name: 'settings.kv-write', label: 'Who writes', options: AUDIENCES, value: kvWrite },
    ],
    done: 'Saved.',
    button: 'Save',
    subject: "the store's settings",
  });
  const rows = table(
    items,
    [
      { title: 'Key', cell: ({ key }) => code(key) },
      {
        title: 'Value',
        cell: ({ json }) => code(json.length > VALUE_SHOWN ? `${json.slice(0, VALUE_SHOWN)}…` : json),
      },
      { title: 'Changed', cell: ({ updatedAt }) => when(updatedAt) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ key }) =>
          form(desk, { command: 'kv rm', fixed: { name, key }, button: 'Remove', subject: key, tone: 'danger' }),
      },
    ],
    html`Nothing is stored. A page can ${code('PUT')} JSON to ${code('/_berth/kv/KEY')}, or you can here.`,
  );
  const next =
    more && html`<p><a href="?${`${new URLSearchParams({ after: items.at(-1)?.key ?? '' })}`}">More keys</a></p>`;
  const fields = [
    { name: 'key', label: 'Key' },
    { name: 'value', label: 'JSON', required: true },
  ];
  return card(
    'Key-value store',
    [switches, rows, next, form(desk, { command: 'kv set', fixed: { name }, fields, button: 'Store' })],
    html`Small JSON values at ${code('/_berth/kv')}. It has ${count(keys, 'key')}, of ${formatBytes(bytes)}.`,
  );
}

async function proxy(desk: Desk, { name }: AppSummary): Promise<Part> {
  const { on, routes, secrets } = await desk.ask<ProxySummary>('proxy show', { name });
  const routeRows = table(
    routes,
    [
      { title: 'Path', cell: ({ path }) => code(path) },
      { title: 'Methods', cell: ({ methods }) => methods.join(', ') },
      {
        title: 'Goes to',
        cell: ({ url, problem }) =>
          html`${url ?? 'the LLM proxy'}${problem && html`<p class="problem">${problem}</p>`}`,
      },
    ],
    html`It has no routes. Name them in berth.json: ${code('{"proxy": {"api": {"url": "https://api.example.com/"}}}')}`,
  );
  const secretRows = table(
    secrets,
    [
      { title: 'Secret', cell: ({ key }) => code(key) },
      { title: 'Goes only to', cell: ({ hosts }) => hosts.join(', ') },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ key }) =>
          form(desk, {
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
  const add = form(desk, {
    command: 'proxy secret set',
    fixed: { name },
    fields: [
      { name: 'key', label: 'Secret', placeholder: 'API_KEY' },
      { name: '-', label: 'Value', type: 'secret', required: true },
      { name: 'host', label: 'Host', placeholder: 'api.example.com' },
    ],
    button: 'Store the secret',
  });
  const toggle = setting(
    desk,
    name,
    onOff('proxy', 'Routes', on),
    'Every visitor who can open the site can call them.',
  );
  return card(
    'Proxy routes',
    [toggle, routeRows, secretRows, add],
    'Pages call an outside API through these, and the server adds its secret.',
  );
}

export const servicesTab: Tab = async (desk, project) => {
  const site = project as AppSummary;
  const options = [
    ['off', 'Off'],
    ['on', 'On'],
    ['public', 'On, with public totals'],
  ] as const;
  const counting = { name: 'stats', label: 'Counting', options, value: site.stats };
  return {
    main: [
      await store(desk, site),
      await proxy(desk, site),
      card(
        'Visit counts',
        setting(desk, site.name, counting, 'The chart is on the overview, and the JSON at /_berth/stats.'),
      ),
    ],
  };
};
