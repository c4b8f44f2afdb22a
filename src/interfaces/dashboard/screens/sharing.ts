import { formatLinkUses, type SharingDetails } from '../../../commands/sharing/sharing-summary.js';
import { MEMBER_ROLES } from '../../../core/accounts/roles.js';
import { formatUtcMinute } from '../../../lib/text/units.js';
import { htmlTable } from '../../../web/components.js';
import type { HtmlPart } from '../../../web/html.js';
import { buttonRow, card, inlineCode } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';
import type { ProjectTab } from './project-tabs.js';

const VISIBILITY_DESCRIPTIONS = {
  public: 'It is public: anyone can open it.',
  private: 'It is private: only you, its members and those with a link can open it.',
  password: 'It needs a password, unless the visitor is a member or has a link.',
};

function accessCard(page: PageContext, { name, visibility, sharedPreviews }: SharingDetails): HtmlPart {
  const password = commandForm(page, {
    command: 'share password',
    fixed: { name },
    fields: [{ name: 'password', label: 'Password', type: 'secret', placeholder: 'Generated if empty' }],
    button: visibility === 'password' ? 'Change the password' : 'Require a password',
  });
  const switches = (['public', 'private'] as const).map(
    (to) =>
      to !== visibility &&
      commandForm(page, {
        command: `share ${to}`,
        fixed: { name },
        done: `${name} is ${to}.`,
        button: `Make it ${to}`,
      }),
  );
  const previews =
    sharedPreviews.length > 0 ? ` These previews are shared separately: ${sharedPreviews.join(', ')}.` : '';
  return card('Access', [buttonRow(...switches), password], VISIBILITY_DESCRIPTIONS[visibility] + previews);
}

function membersCard(page: PageContext, { name, members: all }: SharingDetails): HtmlPart {
  const rows = htmlTable(
    all,
    [
      { title: 'Account', cell: ({ handle }) => handle },
      { title: 'Role', cell: ({ role, inherited }) => (inherited ? `${role}, from its app` : role) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ handle, inherited }) =>
          !inherited &&
          commandForm(page, {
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
    [rows, commandForm(page, { command: 'share add', fixed: { name }, fields, button: 'Add', subject: 'member' })],
    'The view role can open it. deploy can also push, read environment variables and get a shell. admin can also change settings and sharing.',
  );
}

function linksCard(page: PageContext, { name, links: all }: SharingDetails): HtmlPart {
  const rows = htmlTable(
    all,
    [
      { title: 'Link', cell: ({ id, label }) => label || inlineCode(id) },
      { title: 'Used', cell: formatLinkUses },
      { title: 'Expires', cell: ({ expiresAt }) => formatUtcMinute(expiresAt) },
      {
        title: 'Actions',
        kind: 'actions',
        cell: ({ id }) =>
          commandForm(page, {
            command: 'share revoke',
            fixed: { name, id },
            button: 'Revoke',
            subject: id,
            tone: 'danger',
          }),
      },
    ],
    'It has no links. Create one for someone with no account.',
  );
  const fields = [
    { name: 'label', label: 'Label' },
    { name: 'expires', label: 'Expires in', value: '7d' },
    { name: 'uses', label: 'Browsers', placeholder: 'Any number' },
  ];
  return card('Links', [
    rows,
    commandForm(page, { command: 'share link', fixed: { name }, fields, button: 'Create a link' }),
  ]);
}

function deployKeysCard(page: PageContext, { name, kind, deployKeys: all }: SharingDetails): HtmlPart {
  const rows = htmlTable(
    all,
    [
      { title: 'Key', cell: ({ fingerprint }) => inlineCode(fingerprint) },
      { title: 'Label', cell: ({ label }) => label },
      { title: 'Account', cell: ({ handle }) => handle },
    ],
    'It has none. A deploy key lets CI push to this, and to nothing else.',
  );
  const add = commandForm(page, {
    command: 'key add',
    fixed: { app: name },
    fields: [{ name: 'label', label: 'Label' }],
    button: 'Get a code for a key',
  });
  return kind !== 'machine' && card('Deploy keys', [rows, add]);
}

export const sharingTab: ProjectTab = async (page, { name }) => {
  const sharing = await page.run('share show', { name });
  return { main: [accessCard, membersCard, linksCard, deployKeysCard].map((part) => part(page, sharing)) };
};
