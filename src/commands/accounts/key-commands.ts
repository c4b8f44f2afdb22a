import { buffer } from 'node:stream/consumers';
import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Permissions } from '../../core/access/permissions.js';
import type { Audit } from '../../core/accounts/audit.js';
import type { Enrolment } from '../../core/accounts/enrolment.js';
import type { IssuedJoinCode } from '../../core/accounts/join-codes.js';
import type { KeySummary, Keys } from '../../core/accounts/keys.js';
import { parsePublicKey } from '../../core/accounts/public-key.js';
import { type Apps, checkNotPreview } from '../../core/apps/apps.js';
import { limitBytes } from '../../lib/async/streams.js';
import { UsageError } from '../../lib/errors.js';
import { decodeText } from '../../lib/text/strings.js';
import { formatTimeAgo, formatUtcMinute } from '../../lib/text/units.js';
import { labelArg, lifetimeArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const MAX_KEY_BYTES = 16_000;

/** A one-time code that creates an account or adds a key to one, with the command that uses the code. */
export interface Invitation extends IssuedJoinCode {
  /** The command that the holder of the new key must run. */
  command: string;
}

export function createInvitation(issued: IssuedJoinCode, addresses: Addresses): Invitation {
  return { ...issued, command: `${addresses.ssh('join')}${issued.code}` };
}

export function renderInvitation(intro: string, { command: line, expiresAt }: Invitation): string[] {
  return [intro, `  ${line}`, `The code works once, until ${formatUtcMinute(expiresAt)}.`];
}

async function readKeyFile(stdin: AsyncIterable<Buffer> | undefined): Promise<string> {
  if (!stdin)
    throw new UsageError({
      message: 'A file cannot be sent from here.',
      fix: "Paste the key after 'key add' instead.",
    });
  const tooLong = (): Error =>
    new UsageError({ message: 'A public key is at most 16 KB.', fix: 'Send one .pub file.' });
  return decodeText(await buffer(limitBytes(stdin, MAX_KEY_BYTES, tooLong))).replace(/\r\n?/g, '\n');
}

/** Returns the commands that add, list and remove an account's SSH keys. */
export function keyCommands({
  keys,
  enrolment,
  permissions,
  apps,
  audit,
  addresses,
}: {
  keys: Keys;
  enrolment: Enrolment;
  permissions: Permissions;
  apps: Apps;
  audit: Audit;
  addresses: Addresses;
}) {
  const add = defineCommand({
    name: 'key add',
    topic: 'account',
    featured: true,
    summary: 'Get a one-time code that adds another key to your account',
    details: [
      'This prints an ssh command that contains the code. Run that command with the new SSH key to add the key. This proves that you hold its private key.',
      'With --app, the new key is a deploy key for CI. A deploy key can push, clone, deploy and roll back that one site or app, read its state, files and logs, and create tokens with the same access. It is removed when the app is removed.',
    ],
    examples: ['key add --label laptop', 'key add --app blog - < ci.pub'],
    role: 'user',
    scope: 'key',
    args: z.object({
      key: z.array(z.string()).default([]).meta({
        label: 'PUBLIC_KEY',
        description: "Let only this public key use the code; '-' reads the key from standard input",
      }),
      label: labelArg,
      app: z
        .string()
        .optional()
        .meta({ label: 'NAME', complete: 'name', description: 'Make the new key a deploy key for this site or app' }),
      expires: lifetimeArg('15m', 7 * 86_400),
    }),
    positional: ['key'],
    audit: ({ label = '', app }) => (app ? `${label} (deploys ${app})`.trim() : label),
    async run({ key: words, label, app: name, expires }, { caller, stdin }) {
      const granted = name === undefined ? caller : await permissions.grant(caller, name, 'deploy');
      const app = name === undefined ? undefined : await apps.get(granted, name);
      // If the app belongs to another account, also record the new deploy key in the owner's audit trail.
      if (granted.grant)
        await audit.record(
          { ...caller, accountId: granted.grant.ownerId },
          { action: 'key add', target: `(deploys ${name})` },
        );
      const text = words.join(' ');
      const key = text ? parsePublicKey(text === '-' ? await readKeyFile(stdin) : text) : undefined;
      const issuer = { accountId: caller.accountId, madeBy: caller.fingerprint };
      const issued = await enrolment.issue({
        kind: 'key',
        seconds: expires,
        fingerprint: key?.fingerprint,
        label: label ?? key?.comment,
        appId: app && checkNotPreview(app).id,
        ...issuer,
      });
      return { ...createInvitation(issued, addresses), fingerprint: key?.fingerprint ?? null, app: name ?? null };
    },
    render: (result) => [
      ...renderInvitation('Now connect with the new key (add -o IdentitiesOnly=yes -i KEY_FILE to choose it):', result),
      `${result.fingerprint ? `Only ${result.fingerprint}` : 'Any key'} can use it${result.app ? `, and can then only deploy ${result.app}` : ''}.`,
    ],
  });

  const ls = defineCommand({
    name: 'key ls',
    topic: 'account',
    summary: 'List your SSH keys',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => keys.list(caller),
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'FINGERPRINT', value: (row) => row.fingerprint },
          {
            title: 'USED',
            value: (row) => (row.current ? 'this key' : row.usedAt ? formatTimeAgo(row.usedAt) : 'never'),
          },
          ...(rows.some(({ app }) => app)
            ? [{ title: 'DEPLOYS ONLY', value: (row: KeySummary) => row.app ?? '' }]
            : []),
          { title: 'LABEL', value: (row) => row.label, optional: true },
          { title: 'TYPE', value: (row) => row.type, optional: true },
        ],
        view,
      ),
  });

  const rm = defineCommand({
    name: 'key rm',
    topic: 'account',
    summary: 'Remove an SSH key, and close its connections',
    role: 'user',
    scope: 'key',
    args: z.object({
      key: z
        .string()
        .min(1, { error: 'cannot be empty' })
        .meta({ label: 'KEY', description: "The key's label, or its fingerprint or the start of it" }),
    }),
    positional: ['key'],
    async confirm({ key }, caller) {
      const { fingerprint, current } = await keys.get(caller, key);
      return `This removes the key ${fingerprint}${current ? ', which you are connected with' : ''}.`;
    },
    audit: ({ key }) => key,
    async run({ key }, { caller }) {
      const { fingerprint } = await keys.get(caller, key);
      await keys.remove(caller, fingerprint);
      return { fingerprint };
    },
    render: ({ fingerprint }) => [`Removed ${fingerprint}.`],
  });

  return [add, ls, rm];
}
