import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Members } from '../../core/access/members.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { ShareLink, ShareLinks } from '../../core/access/share-links.js';
import type { Target } from '../../core/access/targets.js';
import { MEMBER_ROLES, type MemberRole } from '../../core/accounts/roles.js';
import { formatCount, formatUtcMinute } from '../../lib/text/units.js';
import type { UserMachines } from '../../machines/index.js';
import type { Domains } from '../../services/domains/domains.js';
import type { Certificates } from '../../services/tls/certificates.js';
import { accountArg, labelArg, lifetimeArg, nameArg, wholeNumber } from '../framework/arguments.js';
import { type CommandContext, defineCommand } from '../framework/command.js';

const DAY_SECONDS = 86_400;

const ROLE_ABILITIES: Record<Target['kind'], Record<MemberRole, string>> = {
  app: {
    view: 'open it',
    deploy: 'open it, push to it and read its environment variables',
    admin: 'open it, push to it, read its environment variables, and change its settings and sharing',
  },
  machine: {
    view: 'open its URL',
    deploy: "be root in it, which can spend its owner's LLM credit",
    admin: "be root in it, which can spend its owner's LLM credit, and change its settings and sharing",
  },
};

/** Returns the commands that grant and revoke other people's access, through roles and share links. */
export function memberCommands(options: {
  permissions: Permissions;
  members: Members;
  shareLinks: ShareLinks;
  machines: UserMachines;
  certificates: Certificates;
  addresses: Addresses;
  domains: Domains;
}) {
  const { permissions, members, shareLinks, machines, domains, certificates, addresses } = options;
  const manageDefaults = { role: 'user', scope: 'of the name', needs: 'admin' } as const;

  /**
   * Call this after giving someone access. It warns if the URL is public anyway. For a machine, it also makes the name
   * stay reserved after removal, so that a stranger cannot take over a URL that other people now use.
   */
  async function markShared({ id, name, kind, public: isPublic }: Target, { progress }: CommandContext): Promise<void> {
    if (kind === 'machine') await machines.records.update(id, { hold_name: true });
    if (isPublic)
      progress(`${name} is public, so anyone can open it. To make it private: ${addresses.ssh()}share private ${name}`);
  }

  async function mainUrl({ id, name }: Target): Promise<string> {
    // The URL may become part of a secret share link. Use the main custom domain only if its DNS points at this server
    // and it is not still waiting for a certificate. Otherwise the secret could reach someone else's server.
    const main = (await domains.list({ targetId: id })).find(
      (each) =>
        each.mode === 'main' &&
        each.proved_at &&
        each.points === 'here' &&
        certificates.hasAcmeCertificate(each.host) !== false,
    );
    return main ? addresses.origin(main.host) + main.path : addresses.url(name);
  }

  const add = defineCommand({
    ...manageDefaults,
    // Require a key, because a role that a token granted would remain after the token expired or was revoked.
    scope: 'key',
    name: 'share add',
    topic: 'sharing',
    featured: true,
    summary: 'Give another account a role on a site, app or machine',
    details: [
      'The view role can open the URL. The deploy role can also push, clone, roll back, read logs, change environment variables, start, stop and open a shell. The admin role can also change settings and sharing. Only the owner can rename, copy or remove it, or change its domains.',
      "A role on an app covers its previews. To change someone's role, run the command again.",
    ],
    examples: ['share add blog bob --role deploy'],
    args: z.object({
      name: nameArg,
      account: accountArg,
      role: z
        .enum(MEMBER_ROLES, { error: 'must be view, deploy or admin' })
        .optional()
        .meta({
          label: 'ROLE',
          complete: [...MEMBER_ROLES],
          description: 'view, deploy or admin (default: their current role, or view)',
        }),
    }),
    positional: ['name', 'account'],
    audit: (args) => `${args.name} ${args.account} ${args.role ?? ''}`.trim(),
    async run({ name, account: handleOrKey, role: requestedRole }, context) {
      const target = await permissions.findTarget(context.caller, name);
      const { handle, role, before } = await members.add(context.caller, target, handleOrKey, requestedRole);
      if (before === 'admin' && role !== 'admin')
        context.progress(`${handle} was an admin, so any share links that they created no longer work.`);
      if (role === 'view' || !target.public) await markShared(target, context);
      return { name, handle, role, able: ROLE_ABILITIES[target.kind][role], url: await mainUrl(target) };
    },
    render: ({ name, handle, role, able, url }) => [
      `${handle} has the role ${role} on ${name}, and can ${able}.`,
      `Send them ${url}`,
    ],
  });

  const rm = defineCommand({
    ...manageDefaults,
    name: 'share rm',
    topic: 'sharing',
    summary: "Remove an account's role on a site, app or machine",
    details: [
      'The connections of that account to the site, app or machine are closed. Any share links and deploy keys that the account created for it stop working.',
    ],
    args: z.object({ name: nameArg, account: accountArg }),
    positional: ['name', 'account'],
    audit: (args) => `${args.name} ${args.account}`,
    async run({ name, account: handleOrKey }, { caller, progress }) {
      const handle = await members.remove(caller, await permissions.findTarget(caller, name), handleOrKey);
      progress(
        `Any password that they know, and roles that they gave, still work. To check: ${addresses.ssh()}share show ${name}`,
      );
      return { name, handle };
    },
    render: ({ name, handle }) => [`${handle} no longer has a role on ${name}.`],
  });

  const leave = defineCommand({
    role: 'user',
    scope: 'key',
    needs: 'view',
    name: 'share leave',
    topic: 'sharing',
    summary: 'Give up your role on a shared site, app or machine',
    args: z.object({ name: nameArg }),
    positional: ['name'],
    audit: ({ name }) => name,
    run: async ({ name }, { caller }) => ({
      name,
      handle: await members.remove(caller, await permissions.findTarget(caller, name), caller.fingerprint),
    }),
    render: ({ name }) => [`You no longer have a role on ${name}.`],
  });

  const link = defineCommand({
    ...manageDefaults,
    name: 'share link',
    topic: 'sharing',
    summary: 'Create a secret share link for someone with no account',
    details: [
      'The link is shown only once. A browser that opens it keeps access until the link expires or is revoked, or the key that created it is removed.',
    ],
    examples: ['share link blog --expires 2d --uses 1 --label Sam'],
    args: z.object({
      name: nameArg,
      expires: lifetimeArg('7d', 366 * DAY_SECONDS),
      uses: wholeNumber(1e6)
        .optional()
        .meta({ label: 'N', description: 'How many browsers can use the link (default: unlimited)' }),
      label: labelArg,
    }),
    positional: ['name'],
    audit: ({ name }: { name: string }, created?: ShareLink & { url: string }) => `${name} ${created?.id ?? ''}`.trim(),
    async run({ name, expires, uses = null, label = '' }, context): Promise<ShareLink & { url: string }> {
      const target = await permissions.findTarget(context.caller, name);
      const { secret, ...created } = await shareLinks.create(context.caller, target, {
        label,
        seconds: expires,
        maxUses: uses,
      });
      await markShared(target, context);
      const until = `${uses === null ? '' : `for ${formatCount(uses, 'browser')} `}until ${formatUtcMinute(created.expiresAt)}`;
      context.progress(`This link works ${until}. To revoke it: ${addresses.ssh()}share revoke ${name} ${created.id}`);
      return { ...created, url: `${await mainUrl(target)}/_berth/link/${secret}` };
    },
    render: ({ url }) => [url],
  });

  const revoke = defineCommand({
    ...manageDefaults,
    name: 'share revoke',
    topic: 'sharing',
    summary: 'Revoke a share link, and the access of everyone who used it',
    args: z.object({
      name: nameArg,
      id: z.string().meta({ label: 'ID', description: "The link's ID or label, or 'all'" }),
    }),
    positional: ['name', 'id'],
    // Take the IDs for the audit trail from the result, because the user may have passed the secret link as the
    // argument.
    audit: ({ name }: { name: string }, result?: { name: string; revoked: string[] }) =>
      [name, ...(result?.revoked ?? [])].join(' '),
    run: async ({ name, id }, { caller }): Promise<{ name: string; revoked: string[] }> => ({
      name,
      revoked: await shareLinks.revoke(await permissions.findTarget(caller, name), id),
    }),
    render: ({ name, revoked }) => [`Revoked ${formatCount(revoked.length, 'link')} of ${name}.`],
  });

  return [add, rm, leave, link, revoke];
}
