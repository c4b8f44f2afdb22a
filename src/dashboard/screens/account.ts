import type { AuditEntry } from '../../accounts/audit.js';
import type { KeySummary } from '../../accounts/keys.js';
import type { SessionSummary } from '../../accounts/sessions.js';
import { SCOPES, type TokenSummary } from '../../accounts/tokens.js';
import { html, type Part } from '../../lib/html.js';
import { table } from '../../pages/parts.js';
import type { Desk } from '../desk.js';
import { type Field, form } from '../form.js';
import type { Screen } from '../layout.js';
import { badge, buttons, card, code, when } from '../parts.js';

const ENTRIES_SHOWN = 200;

async function keys(desk: Desk): Promise<Part> {
  const rows = table(
    await desk.ask<KeySummary[]>('key ls'),
    [
      { title: 'Fingerprint', cell: ({ fingerprint }) => code(fingerprint) },
      {
        title: 'Label',
        cell: ({ label, app, current }) =>
          html`${label} ${app && badge(`deploys ${app}`)} ${current && badge('signed this browser in')}`,
      },
      { title: 'Used', cell: ({ usedAt }) => when(usedAt) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ fingerprint }) =>
          form(desk, {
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
  const add = form(desk, {
    command: 'key add',
    fields: [{ name: 'label', label: 'Label', placeholder: 'laptop' }],
    button: 'Get a code for a new key',
  });
  return card('SSH keys', [rows, add], 'A new key joins by connecting with a one-time code.');
}

async function tokens(desk: Desk): Promise<Part> {
  const rows = table(
    await desk.ask<TokenSummary[]>('token ls'),
    [
      { title: 'Token', cell: ({ id, label }) => html`${code(id)} ${label}` },
      { title: 'Scopes', cell: ({ scopes, app }) => `${scopes.join(', ')}${app ? `, for ${app} only` : ''}` },
      { title: 'Expires', cell: ({ expiresAt }) => expiresAt.slice(0, 10) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ id }) =>
          form(desk, { command: 'token rm', fixed: { id }, button: 'Revoke', subject: id, tone: 'danger' }),
      },
    ],
    html`You have no tokens. Scripts and agents need one for the <a href="/api">API</a>.`,
  );
  const fields: Field[] = [
    { name: 'label', label: 'Label' },
    { name: 'expires', label: 'Expires in', value: '30d' },
    { name: 'scope', label: 'Scopes', type: 'choices', options: SCOPES, value: 'read,deploy' },
  ];
  return card('Tokens', [rows, form(desk, { command: 'token create', fields, button: 'Create a token' })]);
}

async function sessions(desk: Desk): Promise<Part> {
  const signOut = (id: string, button: string, subject?: string): Part =>
    form(desk, {
      command: 'session rm',
      fixed: { id },
      button,
      subject,
      tone: 'danger',
      next: [desk.caller.session, 'all'].includes(id) ? '/' : undefined,
    });
  const rows = table(
    await desk.ask<SessionSummary[]>('session ls'),
    [
      {
        title: 'Browser',
        cell: ({ id, browser }) => html`${browser} ${id === desk.caller.session && badge('this one')}`,
      },
      { title: 'From', cell: ({ address }) => address },
      { title: 'Since', cell: ({ createdAt }) => when(createdAt) },
      { title: 'Actions', kind: 'actions', cell: ({ id, browser }) => signOut(id, 'End', `the session of ${browser}`) },
    ],
    'No browser is signed in.',
  );
  return card('Browser sessions', [rows, buttons(signOut('all', 'End all sessions'))]);
}

export async function accountScreen(desk: Desk): Promise<Screen> {
  const fields = [{ name: 'handle', label: 'Handle', value: desk.caller.handle }];
  const handle = card(
    'Handle',
    form(desk, { command: 'handle', fields, button: 'Change' }),
    'Others share things with you by this name.',
  );
  return {
    title: 'Account',
    main: [...(await Promise.all([keys, tokens, sessions].map((part) => part(desk)))), handle],
  };
}

/** Renders the audit log that `command` lists. */
export async function auditCard(desk: Desk, command: string): Promise<Part> {
  const entries = await desk.ask<AuditEntry[]>(command, { limit: ENTRIES_SHOWN });
  const rows = table(
    entries,
    [
      { title: 'When', cell: ({ at }) => when(at) },
      { title: 'Who', cell: ({ handle, fingerprint }) => html`<span title="${fingerprint}">${handle}</span>` },
      { title: 'Action', cell: ({ action, target }) => html`${code(action)} ${target}` },
      { title: 'Result', cell: ({ outcome }) => badge(outcome, outcome === 'ok' ? 'good' : 'bad') },
      { title: 'From', cell: ({ address }) => address },
    ],
    'Nothing has been changed yet.',
  );
  const more =
    entries.length === ENTRIES_SHOWN &&
    html`These are the newest. For more: ${code(`${desk.addresses.ssh()}${command} --limit 10000`)}`;
  return card('Changes', rows, more);
}

export async function auditScreen(desk: Desk): Promise<Screen> {
  return { title: 'Audit log', main: await auditCard(desk, 'audit') };
}
