import { type Sharing, usesText } from '../../commands/sharing-summary.js';
import type { Part } from '../../lib/html.js';
import { minute } from '../../lib/units.js';
import { table } from '../../pages/parts.js';
import { MEMBER_ROLES } from '../../sharing/roles.js';
import type { Desk } from '../desk.js';
import { form } from '../form.js';
import { buttons, card, code } from '../parts.js';
import type { Tab } from './project.js';

const WHO_OPENS = {
  public: 'It is public: anyone can open it.',
  private: 'It is private: only you, its members and those with a link can open it.',
  password: 'It needs a password, unless the visitor is a member or has a link.',
};

function access(desk: Desk, { name, visibility, sharedPreviews }: Sharing): Part {
  const password = form(desk, {
    command: 'share password',
    fixed: { name },
    fields: [{ name: 'password', label: 'Password', type: 'secret', placeholder: 'Generated if empty' }],
    button: visibility === 'password' ? 'Change the password' : 'Require a password',
  });
  const switches = (['public', 'private'] as const).map(
    (to) =>
      to !== visibility &&
      form(desk, { command: `share ${to}`, fixed: { name }, done: `${name} is ${to}.`, button: `Make it ${to}` }),
  );
  const previews =
    sharedPreviews.length > 0 ? ` These previews are shared separately: ${sharedPreviews.join(', ')}.` : '';
  return card('Access', [buttons(...switches), password], WHO_OPENS[visibility] + previews);
}

function members(desk: Desk, { name, members: all }: Sharing): Part {
  const rows = table(
    all,
    [
      { title: 'Account', cell: ({ handle }) => handle },
      { title: 'Role', cell: ({ role, inherited }) => (inherited ? `${role}, from its app` : role) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ handle, inherited }) =>
          !inherited &&
          form(desk, {
            command: 'share rm',
            fixed: { name, account: handle },
            button: 'Remove',
            subject: handle,
            tone: 'danger',
          }),
      },
    ],
    'It is shared with no account. Add one by its handle.',
  );
  const fields = [
    { name: 'account', label: 'Handle' },
    { name: 'role', label: 'Role', options: MEMBER_ROLES },
  ];
  return card(
    'Members',
    [rows, form(desk, { command: 'share add', fixed: { name }, fields, button: 'Add', subject: 'member' })],
    'The view role can open it. deploy can also push, read environment variables and get a shell. admin can also change settings and sharing.',
  );
}

function links(desk: Desk, { name, links: all }: Sharing): Part {
  const rows = table(
    all,
    [
      { title: 'Link', cell: ({ id, label }) => label || code(id) },
      { title: 'Used', cell: usesText },
      { title: 'Expires', cell: ({ expiresAt }) => minute(expiresAt) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ id }) =>
          form(desk, { command: 'share revoke', fixed: { name, id }, button: 'Revoke', subject: id, tone: 'danger' }),
      },
    ],
    'It has no links. Create one for someone with no account.',
  );
  const fields = [
    { name: 'label', label: 'Label' },
    { name: 'expires', label: 'Expires in', value: '7d' },
    { name: 'uses', label: 'Browsers', placeholder: 'Any number' },
  ];
  return card('Links', [rows, form(desk, { command: 'share link', fixed: { name }, fields, button: 'Create a link' })]);
}

function deployKeys(desk: Desk, { name, kind, deployKeys: all }: Sharing): Part {
  const rows = table(
    all,
    [
      { title: 'Key', cell: ({ fingerprint }) => code(fingerprint) },
      { title: 'Label', cell: ({ label }) => label },
      { title: 'Account', cell: ({ handle }) => handle },
    ],
    'It has none. A deploy key lets CI push to this, and to nothing else.',
  );
  const add = form(desk, {
    command: 'key add',
    fixed: { app: name },
    fields: [{ name: 'label', label: 'Label' }],
    button: 'Get a code for a key',
  });
  return kind !== 'machine' && card('Deploy keys', [rows, add]);
}

export const sharingTab: Tab = async (desk, { name }) => {
  const sharing = await desk.ask<Sharing>('share show', { name });
  return { main: [access, members, links, deployKeys].map((part) => part(desk, sharing)) };
};
