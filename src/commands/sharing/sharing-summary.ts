import type { DeployKey, Member, Members } from '../../core/access/members.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { ShareLink, ShareLinks } from '../../core/access/share-links.js';
import type { Caller } from '../../core/accounts/caller.js';
import { formatCount, formatUtcMinute } from '../../lib/text/units.js';
import type { RenderContext } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import type { AppDetails } from '../resources/app-summary.js';
import type { MachineSummary } from '../resources/machine-summary.js';
import type { TargetLookup } from '../resources/target-lookup.js';

export interface SharingSummaryOptions {
  targetLookup: TargetLookup;
  permissions: Permissions;
  members: Members;
  shareLinks: ShareLinks;
}

/** A site, app or machine, with everyone who has access to it. */
export type SharingDetails = (AppDetails | MachineSummary) & {
  members: Member[];
  links: ShareLink[];
  deployKeys: DeployKey[];
  /**
   * The names of previews that are shared separately from this app, and so may be open to people who are not listed
   * here.
   */
  sharedPreviews: string[];
};

export async function describeSharing(
  options: SharingSummaryOptions,
  caller: Caller,
  name: string,
): Promise<SharingDetails> {
  const target = await options.permissions.findTarget(caller, name);
  const [summary, members, links, deployKeys, sharedPreviews] = await Promise.all([
    options.targetLookup.describe(caller, name),
    options.members.list(target),
    options.shareLinks.list(target),
    options.members.keys(target),
    options.members.sharedPreviews(target),
  ]);
  return { ...summary, members, links, deployKeys, sharedPreviews };
}

export function formatLinkUses({ uses, maxUses }: ShareLink): string {
  return maxUses === null ? formatCount(uses, 'use') : `${uses} of ${formatCount(maxUses, 'use')}`;
}

export function renderSharing(shared: SharingDetails, view: RenderContext): string[] {
  const { url, kind, visibility, members, links } = shared;
  const state = visibility === 'password' ? 'needs a password' : `is ${visibility}`;
  const token = `token create --scope ${kind === 'machine' ? 'machines' : 'read'}`;
  const howToReach = `A browser is asked to sign in. A program sends 'Authorization: Bearer TOKEN', from: ${view.prefix}${token}`;
  const memberTable = formatTable(
    members,
    [
      { title: 'SHARED WITH', value: (row) => row.handle },
      { title: 'ROLE', value: (row) => (row.inherited ? `${row.role} (from its app)` : row.role) },
    ],
    view,
  );
  const linkTable = formatTable(
    links,
    [
      { title: 'LINK', value: (row) => row.id },
      { title: 'USED', value: formatLinkUses },
      { title: 'EXPIRES', value: (row) => formatUtcMinute(row.expiresAt) },
      { title: 'LABEL', value: (row) => row.label, optional: true },
    ],
    view,
  );
  return [
    kind === 'machine' ? `${url} leads to port ${shared.port}, and ${state}.` : `${url} ${state}.`,
    ...(visibility === 'private' ? [howToReach] : []),
    ...(shared.sharedPreviews.length > 0
      ? [`These previews are shared separately: ${shared.sharedPreviews.join(', ')}`]
      : []),
    ...shared.deployKeys.map(({ handle, fingerprint, label }) =>
      `A deploy key of ${handle}: ${fingerprint} ${label}`.trim(),
    ),
    ...(members.length > 0 ? ['', ...memberTable] : []),
    ...(links.length > 0 ? ['', ...linkTable] : []),
  ];
}
