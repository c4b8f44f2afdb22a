import { type DomainDetails, formatDomainState, recordsToShow } from '../../../commands/domains/domain-summary.js';
import { formatDomainAddress } from '../../../services/domains/domain-address.js';
import { certificateText } from '../../../services/tls/certificate-status.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { badge, buttonRow, card, externalLink, factList, inlineCode } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';
import type { ProjectTab } from './project-tabs.js';

const CONTESTED_NOTE =
  'Another account has this host. Replacing their proof record with yours would take all of its paths from them.';

function domainCard(page: PageContext, domain: DomainDetails): HtmlPart {
  const { name, url, state, certificate, contested } = domain;
  const address = formatDomainAddress(domain);
  const records = htmlTable(
    recordsToShow(domain),
    [
      { title: 'Type', cell: ({ type }) => type },
      { title: 'Name', cell: (record) => inlineCode(record.name) },
      { title: 'Should have', cell: ({ wanted }) => (wanted.length > 0 ? inlineCode(wanted.join(' ')) : 'nothing') },
      {
        title: 'Has now',
        cell: ({ found }) =>
          found === null ? 'DNS did not answer' : found.length > 0 ? inlineCode(found.join(' ')) : 'nothing',
      },
      { title: 'State', cell: ({ ok }) => badge(ok ? 'right' : 'to do', ok ? 'good' : 'busy') },
    ],
    'It needs no records.',
  );
  return card(address, [
    factList([
      ['State', html`${badge(state)}${formatDomainState(domain).slice(state.length + 1)}`],
      ['Address', state !== 'unproved' && externalLink(url)],
      ['Certificate', certificate && certificateText(certificate)],
      ['Note', contested && CONTESTED_NOTE],
    ]),
    records,
    buttonRow(
      state !== 'live' &&
        commandForm(page, {
          command: 'domain verify',
          fixed: { name, address },
          done: 'DNS was checked again. Changes can take a while to appear.',
          button: 'Check DNS now',
          subject: address,
        }),
      commandForm(page, {
        command: 'domain rm',
        fixed: { name, address },
        button: 'Remove',
        subject: address,
        tone: 'danger',
      }),
    ),
  ]);
}

export const domainsTab: ProjectTab = async (page, { name, url, domains }) => {
  const add = commandForm(page, {
    command: 'domain add',
    fixed: { name },
    fields: [
      { name: 'address', label: 'Domain', placeholder: 'example.com' },
      { name: 'main', label: 'Redirect its other names here' },
    ],
    done: "Create the records below at your DNS host. If it appends your domain to each name, enter only '_berth', 'www' or '@'.",
    button: 'Add',
    tone: 'primary',
  });
  const none = html`<div class="empty">It is only at ${externalLink(url)}. ${add ? 'Add a domain of your own below.' : 'Its owner can add a domain.'}</div>`;
  return {
    main: [
      domains.length > 0 ? domains.map((domain) => domainCard(page, domain)) : card('Domains', none),
      card(
        'Add a domain',
        add,
        'You then get the records to create at your DNS host. Add a path after the domain to serve it under that path.',
      ),
    ],
  };
};
