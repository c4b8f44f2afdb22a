import { z } from 'zod';
import type { Permissions } from '../../core/access/permissions.js';
import { type CertificateState, certificateText } from '../../services/tls/certificate-status.js';
import {
  type DomainDetails,
  type DomainSummaryOptions,
  inspectDomains,
  renderDomainDetails,
} from '../domains/domain-summary.js';
import { nameArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatFields } from '../framework/text-layout.js';
import { type AppDetails, appFields } from './app-summary.js';
import { type MachineSummary, machineFields } from './machine-summary.js';
import type { Ownership } from './target-commands.js';
import type { TargetLookup } from './target-lookup.js';

export type ShowResult = (AppDetails | MachineSummary) &
  Ownership & { certificate: CertificateState; domains: DomainDetails[] };

/** Returns the `show` command, which describes a site, app or machine. */
export function showCommand(options: DomainSummaryOptions & { targetLookup: TargetLookup; permissions: Permissions }) {
  const { targetLookup, permissions, certificates, addresses } = options;
  return defineCommand({
    name: 'show',
    topic: 'apps',
    featured: true,
    summary: 'Show the addresses, state and settings of a site, app or machine',
    details: ['For custom domains, this looks up the current DNS records and shows them beside the expected ones.'],
    role: 'user',
    scope: 'read',
    needs: 'view',
    anonymous: true,
    args: z.object({ name: nameArg }),
    positional: ['name'],
    async run({ name }, { caller }): Promise<ShowResult> {
      const summary = await targetLookup.describe(caller, name);
      const target = await permissions.findTarget(caller, name);
      const shared = caller.grant && (await permissions.sharedWith(caller.accountId)).get(target.id);
      // The view role may not read the repository, so hide the releases and errors, which can reveal its commit
      // messages and contents.
      const hasOnlyViewRole = shared?.role === 'view';
      const hidden = hasOnlyViewRole && {
        error: null,
        ...(summary.kind !== 'machine' && { liveRelease: null, newestRelease: null }),
      };
      return {
        ...{ ...summary, ...hidden },
        ...(shared ?? { role: 'owner', owner: caller.handle }),
        certificate: await certificates.stateOf(`${name}.${addresses.domain}`),
        domains: hasOnlyViewRole ? [] : await inspectDomains(options, target),
      };
    },
    render: (result, view) => [
      ...formatFields(
        [
          ...(result.kind === 'machine' ? machineFields(result) : appFields(result)),
          ['Owner', result.role === 'owner' ? null : `${result.owner}, and your role is ${result.role}`],
          ['Certificate', certificateText(result.certificate)],
        ],
        view.columns,
      ),
      ...(result.domains.length > 0 ? ['', ...renderDomainDetails(result.domains)] : []),
    ],
  });
}
