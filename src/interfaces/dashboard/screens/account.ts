import { TOKEN_SCOPES } from '../../../core/accounts/tokens.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { badge, buttonRow, card, inlineCode, relativeTime } from '../ui/components.js';
import { commandForm, type FormField } from '../ui/form.js';
import type { Screen } from '../ui/layout.js';
import type { PageContext } from '../ui/page-context.js';

const ENTRIES_SHOWN = 200;

async function keysCard(page: PageContext): Promise<HtmlPart> {
  const rows = htmlTable(
    await page.run('key ls'),
    [
      { title: 'Fingerprint', cell: ({ fingerprint }) => inlineCode(fingerprint) },
      {
        title: 'Label',
        cell: ({ label, app, current }) =>
          html`${label} ${app && badge(`deploys ${app}`)} ${current && badge('signed this browser in')}`,
      },
      { title: 'Used', cell: ({ usedAt }) => relativeTime(usedAt) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ fingerprint }) =>
          commandForm(page, {
            command: 'key rm',
            fixed: { key: fingerprint },
            button: 'Remove',
            subject: fingerprint,
            tone: 'danger',
          }),
      },
    ],
    'You have no keys.',
  );
  const add = commandForm(page, {
    command: 'key add',
    fields: [{ name: 'label', label: 'Label', placeholder: 'laptop' }],
    button: 'Get a code for a new key',
  });
  return card('SSH keys', [rows, add], 'A new key joins by connecting with a one-time code.');
}

async function tokensCard(page: PageContext): Promise<HtmlPart> {
  const rows = htmlTable(
    await page.run('token ls'),
    [
      { title: 'Token', cell: ({ id, label }) => html`${inlineCode(id)} ${label}` },
      { title: 'Scopes', cell: ({ scopes, app }) => `${scopes.join(', ')}${app ? `, for ${app} only` : ''}` },
      { title: 'Expires', cell: ({ expiresAt }) => expiresAt.slice(0, 10) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ id }) =>
          commandForm(page, { command: 'token rm', fixed: { id }, button: 'Revoke', subject: id, tone: 'danger' }),
      },
    ],
    html`You have no tokens. Scripts and agents need one for the <a href="/api">API</a>.`,
  );
  const fields: FormField[] = [
    { name: 'label', label: 'Label' },
    { name: 'expires', label: 'Expires in', value: '30d' },
    { name: 'scope', label: 'Scopes', type: 'choices', options: TOKEN_SCOPES, value: 'read,deploy' },
  ];
  return card('Tokens', [rows, commandForm(page, { command: 'token create', fields, button: 'Create a token' })]);
}

async function sessionsCard(page: PageContext): Promise<HtmlPart> {
  const signOut = (id: string, button: string, subject?: string): HtmlPart =>
    commandForm(page, {
      command: 'session rm',
      fixed: { id },
      button,
      subject,
      tone: 'danger',
      next: [page.caller.session, 'all'].includes(id) ? '/' : undefined,
    });
  const rows = htmlTable(
    await page.run('session ls'),
    [
      {
        title: 'Browser',
        cell: ({ id, browser }) => html`${browser} ${id === page.caller.session && badge('this one')}`,
      },
      { title: 'From', cell: ({ address }) => address },
      { title: 'Since', cell: ({ createdAt }) => relativeTime(createdAt) },
      { title: 'Actions', kind: 'actions', cell: ({ id, browser }) => signOut(id, 'End', `the session of ${browser}`) },
    ],
    'No browser is signed in.',
  );
  return card('Browser sessions', [rows, buttonRow(signOut('all', 'End all sessions'))]);
}

export async function accountScreen(page: PageContext): Promise<Screen> {
  const fields = [{ name: 'handle', label: 'Handle', value: page.caller.handle }];
  const handle = card(
    'Handle',
    commandForm(page, { command: 'handle', fields, button: 'Change' }),
    'Others share things with you by this name.',
  );
  return {
    title: 'Account',
    main: [...(await Promise.all([keysCard, tokensCard, sessionsCard].map((part) => part(page)))), handle],
  };
}

/** Renders the audit log that `command` lists. */
export async function auditCard(page: PageContext, command: 'audit' | 'admin audit'): Promise<HtmlPart> {
  const entries = await page.run(command, { limit: ENTRIES_SHOWN });
  const rows = htmlTable(
    entries,
    [
      { title: 'When', cell: ({ at }) => relativeTime(at) },
      { title: 'Who', cell: ({ handle, fingerprint }) => html`<span title="${fingerprint}">${handle}</span>` },
      { title: 'Action', cell: ({ action, target }) => html`${inlineCode(action)} ${target}` },
      { title: 'Result', cell: ({ outcome }) => badge(outcome, outcome === 'ok' ? 'good' : 'bad') },
      { title: 'From', cell: ({ address }) => address },
    ],
    'Nothing has been changed yet.',
  );
  const more =
    entries.length === ENTRIES_SHOWN &&
    html`These are the newest. For more: ${inlineCode(`${page.addresses.ssh()}${command} --limit 10000`)}`;
  return card('Changes', rows, more);
}

export async function auditScreen(page: PageContext): Promise<Screen> {
  return { title: 'Audit log', main: await auditCard(page, 'audit') };
}
