import { z } from 'zod';
import type { Accounts } from '../../core/accounts/accounts.js';
import type { Audit, AuditEntry } from '../../core/accounts/audit.js';
import { formatTimeAgo } from '../../lib/text/units.js';
import { limitArg } from '../framework/arguments.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatFields, formatTable, wrapText } from '../framework/text-layout.js';

export function renderAuditTable(entries: AuditEntry[], view: RenderContext): string[] {
  return formatTable(
    entries,
    [
      { title: 'WHEN', value: (row) => formatTimeAgo(row.at) },
      { title: 'WHO', value: (row) => row.handle },
      { title: 'ACTION', value: (row) => row.action },
      { title: 'RESULT', value: (row) => row.outcome },
      { title: 'TARGET', value: (row) => row.target, optional: true },
      { title: 'FROM', value: (row) => row.address, optional: true },
      { title: 'KEY', value: (row) => row.fingerprint, optional: true },
    ],
    view,
  );
}

/** Returns the commands that show and change the caller's own account. */
export function accountCommands({ accounts, audit }: { accounts: Accounts; audit: Audit }) {
  const whoami = defineCommand({
    name: 'whoami',
    topic: 'account',
    featured: true,
    summary: 'Show your account, and the key you connected with',
    role: 'user',
    scope: 'any',
    args: z.object({}),
    run: async (_, { caller: { handle, fingerprint, admin, onlyApp, token } }) => ({
      ...{ handle, fingerprint, admin, app: onlyApp?.name ?? null },
      ...(token && { token: token.id, scopes: token.scopes }),
    }),
    render: ({ handle, fingerprint, admin, app }, view) => [
      ...formatFields([
        ['Handle', admin ? `${handle} (administrator)` : handle],
        ['Key', fingerprint],
        ['Deploys only', app],
      ]),
      ...wrapText('Not the key you meant? Run ssh with: -o IdentitiesOnly=yes -i KEY_FILE', view.columns),
    ],
  });

  const handle = defineCommand({
    name: 'handle',
    topic: 'account',
    summary: 'Change your handle, which is the name of your account',
    role: 'user',
    scope: 'key',
    args: z.object({
      handle: z
        .string()
        .meta({ label: 'NEW', description: 'The new handle: lower-case letters, digits, hyphens and underscores' }),
    }),
    positional: ['handle'],
    audit: (args) => args.handle,
    async run(args, { caller }) {
      await accounts.setHandle(caller, args.handle);
      return { handle: args.handle };
    },
    render: (result) => [`You are now ${result.handle}.`],
  });

  const auditLog = defineCommand({
    name: 'audit',
    topic: 'account',
    summary: 'List the actions recorded for your account, newest first',
    role: 'user',
    scope: 'read',
    args: z.object({ limit: limitArg('entries', 50, 10_000) }),
    run: ({ limit }, { caller }) => audit.list({ accountId: caller.accountId, limit }),
    render: renderAuditTable,
  });

  return [whoami, handle, auditLog];
}
