import { z } from 'zod';
import { type CertificateState, certificateText } from '../tls/states.js';
import { type AppDetails, appFields } from './app-summary.js';
import { yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { type DomainDetails, type DomainOptions, domainLines, inspectDomains } from './domain-summary.js';
import { fields } from './layout.js';
import { type MachineSummary, machineFields } from './machine-summary.js';
import type { Standing } from './name-commands.js';
import { describe, type NamedOptions } from './named.js';

export type Shown = (AppDetails | MachineSummary) &
  Standing & { certificate: CertificateState; domains: DomainDetails[] };

/** Returns the `show` command, which describes a site, app or machine. */
export function showCommand(options: NamedOptions & DomainOptions): Command {
  const { permissions, certificates, addresses } = options;
  return command({
    name: 'show',
    summary: 'Show the addresses, state and settings of a site, app or machine',
    details: ['For custom domains, this looks up the current DNS records and shows them beside the expected ones.'],
    role: 'user',
    scope: 'read',
    needs: 'view',
    anonymous: true,
    args: z.object({ name: yourName }),
    positional: ['name'],
    async run({ name }, { caller }) {
      const summary = await describe(options, caller, name);
      const target = await permissions.target(caller, name);
      const shared = caller.grant && (await permissions.sharedWith(caller.accountId)).get(target.id);
      // Commit subjects and deploy errors come from the repository, which the view role cannot read.
      const onlyViews = shared?.role === 'view';
      const hidden = onlyViews && {
        error: null,
        ...(summary.kind !== 'machine' && { liveRelease: null, newestRelease: null }),
      };
      return {
        ...{ ...summary, ...hidden },
        ...(shared ?? { role: 'owner', owner: caller.handle }),
        certificate: await certificates.stateOf(`${name}.${addresses.domain}`),
        domains: onlyViews ? [] : await inspectDomains(options, target),
      };
    },
    render: (shown, view) => [
      ...fields(
        [
          ...(shown.kind === 'machine' ? machineFields(shown) : appFields(shown)),
          ['Owner', shown.role === 'owner' ? null : `${shown.owner}, and your role is ${shown.role}`],
          ['Certificate', certificateText(shown.certificate)],
        ],
        view.columns,
      ),
      ...(shown.domains.length > 0 ? ['', ...domainLines(shown.domains)] : []),
    ],
  });
}
