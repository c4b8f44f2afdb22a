import { type DomainDetails, recordsToShow, stateText } from '../../commands/domain-summary.js';
import { addressText } from '../../domains/address.js';
import { html, type Part } from '../../lib/html.js';
import { table } from '../../pages/parts.js';
import { certificateText } from '../../tls/states.js';
import type { Desk } from '../desk.js';
import { form } from '../form.js';
import { badge, buttons, card, code, facts, outLink } from '../parts.js';
import type { Tab } from './project.js';

const CONTESTED =
  'Another account has this host. Replacing their proof record with yours would take all of its paths from them.';

function domainCard(desk: Desk, domain: DomainDetails): Part {
  const { name, url, state, certificate, contested } = domain;
  const address = addressText(domain);
  const records = table(
    recordsToShow(domain),
    [
      { title: 'Type', cell: ({ type }) => type },
      { title: 'Name', cell: (record) => code(record.name) },
      { title: 'Should have', cell: ({ wanted }) => (wanted.length > 0 ? code(wanted.join(' ')) : 'nothing') },
      {
        title: 'Has now',
        cell: ({ found }) =>
          found === null ? 'DNS did not answer' : found.length > 0 ? code(found.join(' ')) : 'nothing',
      },
      { title: 'State', cell: ({ ok }) => badge(ok ? 'right' : 'to do', ok ? 'good' : 'busy') },
    ],
    'It needs no records.',
  );
  return card(address, [
    facts([
      ['State', html`${badge(state)}${stateText(domain).slice(state.length + 1)}`],
      ['Address', state !== 'unproved' && outLink(url)],
      ['Certificate', certificate && certificateText(certificate)],
      ['Note', contested && CONTESTED],
    ]),
    records,
    buttons(
      state !== 'live' &&
        form(desk, {
          command: 'domain verify',
          fixed: { name, address },
          done: 'DNS was checked again. Changes can take a while to appear.',
          button: 'Check DNS now',
          subject: address,
        }),
      form(desk, {
        command: 'domain rm',
        fixed: { name, address },
        button: 'Remove',
        subject: address,
        tone: 'danger',
      }),
    ),
  ]);
}

export const domainsTab: Tab = async (desk, { name, url, domains }) => {
  const add = form(desk, {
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
  const none = html`<div class="empty">It is only at ${outLink(url)}. ${add ? 'Add a domain of your own below.' : 'Its owner can add a domain.'}</div>`;
  return {
    main: [
      domains.length > 0 ? domains.map((domain) => domainCard(desk, domain)) : card('Domains', none),
      card(
        'Add a domain',
        add,
        'You then get the records to create at your DNS host. Add a path after the domain to serve it under that path.',
      ),
    ],
  };
};
