import type { Caller } from '../accounts/caller.js';
import { count, minute } from '../lib/units.js';
import type { Link, Links } from '../sharing/links.js';
import type { DeployKey, Member, Members } from '../sharing/members.js';
import type { AppDetails } from './app-summary.js';
import type { View } from './command.js';
import { table } from './layout.js';
import type { MachineSummary } from './machine-summary.js';
import { describe, type NamedOptions } from './named.js';

export interface SharingOptions extends NamedOptions {
  members: Members;
  links: Links;
}

/** A site, app or machine, with everyone who has access to it. */
export type Sharing = (AppDetails | MachineSummary) & {
  members: Member[];
  links: Link[];
  deployKeys: DeployKey[];
  /** The previews that have their own sharing, which may admit people who are not listed here. */
  sharedPreviews: string[];
};

export async function describeSharing(options: SharingOptions, caller: Caller, name: string): Promise<Sharing> {
  const target = await options.permissions.target(caller, name);
  const [summary, members, links, deployKeys, sharedPreviews] = await Promise.all([
    describe(options, caller, name),
    options.members.list(target),
    options.links.list(target),
    options.members.keys(target),
    options.members.sharedPreviews(target),
  ]);
  return { ...summary, members, links, deployKeys, sharedPreviews };
}

export function usesText({ uses, maxUses }: Link): string {
  return maxUses === null ? count(uses, 'use') : `${uses} of ${count(maxUses, 'use')}`;
}

export function sharingLines(shared: Sharing, view: View): string[] {
  const { url, kind, visibility, members, links } = shared;
  const state = visibility === 'password' ? 'needs a password' : `is ${visibility}`;
  const token = `token create --scope ${kind === 'machine' ? 'machines' : 'read'}`;
  const howToReach = `A browser is asked to sign in. A program sends 'Authorization: Bearer TOKEN', from: ${view.prefix}${token}`;
  const people = table(
    members,
    [
      { title: 'SHARED WITH', value: (row) => row.handle },
      { title: 'ROLE', value: (row) => (row.inherited ? `${row.role} (from its app)` : row.role) },
    ],
    view,
  );
  const ways = table(
    links,
    [
      { title: 'LINK', value: (row) => row.id },
      { title: 'USED', value: usesText },
      { title: 'EXPIRES', value: (row) => minute(row.expiresAt) },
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
    ...(members.length > 0 ? ['', ...people] : []),
    ...(links.length > 0 ? ['', ...ways] : []),
  ];
}
