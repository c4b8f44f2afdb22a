import type { AccountSummary } from '../../../core/accounts/accounts.js';
import { formatMib } from '../../../lib/text/units.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { badge, buttonRow, card, cardColumns, displayUsd, inlineCode, relativeTime } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';

export async function accountCards(page: PageContext): Promise<HtmlPart> {
  const lock = ({ handle, locked }: AccountSummary): HtmlPart =>
    handle !== page.caller.handle &&
    commandForm(page, {
      command: `admin ${locked ? 'unlock' : 'lock'}`,
      fixed: { account: handle },
      button: locked ? 'Unlock' : 'Lock',
      subject: handle,
    });
  const rows = htmlTable(
    await page.run('admin accounts'),
    [
      {
        title: 'Handle',
        cell: ({ handle, admin, locked }) => html`${handle} ${admin && badge('admin')} ${locked && badge('locked')}`,
      },
      { title: 'Tier', cell: ({ tier }) => tier },
      { title: 'Names', cell: ({ names }) => names },
      { title: 'Keys', cell: ({ keys }) => keys.length },
      { title: 'Joined', cell: ({ createdAt }) => relativeTime(createdAt) },
      { title: 'Actions', kind: 'actions', cell: lock },
    ],
    'There are no accounts. Invite someone below.',
  );
  const invitation = [
    { name: 'expires', label: 'Expires in', value: '7d' },
    { name: 'admin', label: 'As an administrator' },
  ];
  const recover = commandForm(page, {
    command: 'admin recover',
    fields: [{ name: 'account', label: 'Handle' }],
    button: 'Get a code',
  });
  return [
    card('Accounts', rows, 'Locking an account stops its commands and pushes. Its sites stay up.'),
    cardColumns(
      card(
        'Invite someone',
        commandForm(page, {
          command: 'admin invite',
          fields: invitation,
          button: 'Create an invitation',
          tone: 'primary',
        }),
        'You get a command to send them, which works once.',
      ),
      card(
        'Recover an account',
        recover,
        'For someone who has lost their keys. Anyone with the code can take over the account.',
      ),
    ),
  ];
}

export async function tierCards(page: PageContext): Promise<HtmlPart> {
  const tiers = await page.run('admin tier ls');
  const rows = htmlTable(
    tiers,
    [
      { title: 'Tier', cell: ({ name }) => name },
      { title: 'Machines', cell: ({ machines }) => machines },
      { title: 'CPUs', cell: ({ cpus }) => cpus },
      { title: 'Memory', cell: ({ memoryMib }) => formatMib(memoryMib) },
      { title: 'Disk', cell: ({ diskMib }) => formatMib(diskMib) },
      { title: 'Storage', cell: ({ storageMib }) => formatMib(storageMib) },
      { title: 'Starting credit', cell: ({ credit }) => displayUsd(credit ?? '0') },
    ],
    'There are no tiers.',
  );
  const caps = [
    { name: 'tier', label: 'Tier' },
    { name: 'machines', label: 'Machines' },
    { name: 'cpus', label: 'CPUs' },
    { name: 'memory', label: 'Memory', placeholder: '8G' },
    { name: 'disk', label: 'Disk', placeholder: '100G' },
    { name: 'storage', label: 'Storage', placeholder: '20G' },
    { name: 'credit', label: 'Starting credit' },
  ];
  const move = [
    { name: 'account', label: 'Handle' },
    { name: 'tier', label: 'Tier', options: tiers.map(({ name }) => name) },
  ];
  return [
    card('Tiers', rows, "Each cap applies to an account's total. New accounts get the tier 'default'."),
    card(
      'Create or change a tier',
      commandForm(page, { command: 'admin tier set', fields: caps, done: 'Saved.', button: 'Save the tier' }),
      'Empty fields are left unchanged.',
    ),
    card(
      'Move an account',
      commandForm(page, { command: 'admin tier', fields: move, done: 'The account is moved.', button: 'Move' }),
    ),
  ];
}

export async function reportCards(page: PageContext): Promise<HtmlPart> {
  const rows = htmlTable(
    await page.run('admin reports', { limit: 200 }),
    [
      { title: 'When', cell: ({ createdAt }) => relativeTime(createdAt) },
      { title: 'Name', cell: ({ name, owner }) => html`<b>${name}</b>, of ${owner}` },
      // The URL is not a link, because an untrusted visitor supplied it.
      { title: 'Reason', cell: ({ reason, url }) => html`<p>${reason}</p>${inlineCode(url)}` },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ name }) =>
          buttonRow(
            commandForm(page, { command: 'admin dismiss', fixed: { name }, button: 'Dismiss', subject: name }),
            commandForm(page, {
              command: 'admin takedown',
              fixed: { name },
              button: 'Take down',
              subject: name,
              tone: 'danger',
            }),
          ),
      },
    ],
    html`There are no reports. Visitors make them at <a href="/report">/report</a>.`,
  );
  const name = { name: 'name', label: 'Name' };
  const takeDown = commandForm(page, {
    command: 'admin takedown',
    fields: [name, { name: 'reason', label: 'Reason' }],
    button: 'Take down',
    tone: 'danger',
  });
  return [
    card('Reports of abuse', rows),
    cardColumns(
      card('Take a name down', takeDown, 'Visitors get 410 Gone, and the owner sees your reason. Nothing is removed.'),
      card(
        'Restore a name',
        commandForm(page, { command: 'admin restore', fields: [name], button: 'Restore' }),
        'It is served again immediately.',
      ),
    ),
  ];
}
