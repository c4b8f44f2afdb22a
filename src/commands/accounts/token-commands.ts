import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Permissions } from '../../core/access/permissions.js';
import { METRICS_SCOPE, TOKEN_SCOPES, type TokenSummary, type Tokens } from '../../core/accounts/tokens.js';
import { type Apps, checkNotPreview } from '../../core/apps/apps.js';
import type { Certificates } from '../../services/tls/certificates.js';
import { labelArg, lifetimeArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const ALL_SCOPES = [...TOKEN_SCOPES, METRICS_SCOPE] as const;

/**
 * A new token. `token` is its secret, and `server` is this server's URL. `ca` is the root certificate that a client
 * must trust, or null unless the server's certificate comes from Berth's own CA.
 */
type CreatedToken = TokenSummary & { token: string; server: string; ca: string | null };

/** Returns the commands that create, list and revoke API tokens. */
export function tokenCommands(options: {
  tokens: Tokens;
  apps: Apps;
  permissions: Permissions;
  certificates: Certificates;
  addresses: Addresses;
}) {
  const { tokens, apps, permissions, certificates, addresses } = options;
  const create = defineCommand({
    name: 'token create',
    topic: 'account',
    featured: true,
    summary: 'Create an API token for HTTP access',
    details: [
      'The token is shown only once, and stops working when the key or token that created it is removed.',
      "Scopes limit what the token can do. With 'read', it can list and view things, and open private sites and apps. With 'deploy', it can publish, change and remove sites and apps. With 'machines', it can create, use and remove machines. With 'llm', it can call the LLM proxy, billed to the key that created it. With 'metrics', which is only for administrators, it can read /metrics.",
      'A token can create other tokens, which cannot outlive it or have more access. It cannot create a token with the llm or metrics scope.',
    ],
    examples: ['token create --scope read,deploy --app blog', 'token create --scope machines --expires 12h'],
    role: 'user',
    scope: 'any',
    args: z.object({
      scope: z
        .string()
        .optional()
        .meta({
          label: 'SCOPES',
          complete: [...ALL_SCOPES],
          description: `Any of ${ALL_SCOPES.join(',')} (default: read,machines, or read,deploy for a token that is restricted to one site or app)`,
        })
        .transform((text) => (text === undefined ? undefined : [...new Set(text.split(','))]))
        .pipe(z.array(z.enum(ALL_SCOPES, { error: `takes any of ${ALL_SCOPES.join(',')}` })).optional()),
      app: z.string().optional().meta({
        label: 'NAME',
        complete: 'name',
        description: 'Restrict the token to what a deploy key for this site or app can do',
      }),
      label: labelArg,
      expires: lifetimeArg('30d', 366 * 86_400),
    }),
    audit: (_, created?: CreatedToken) => created?.id ?? '',
    async run({ scope, app: name, label = '', expires }, { caller, progress }): Promise<CreatedToken> {
      const app = name === undefined ? undefined : await apps.get(await permissions.grant(caller, name, 'push'), name);
      const defaultScopes = app || caller.onlyApp ? ['read', 'deploy'] : ['read', 'machines'];
      const scopes = scope ?? defaultScopes.filter((each) => caller.token?.scopes.includes(each) ?? true);
      const created = await tokens.create(caller, {
        scopes,
        label,
        seconds: expires,
        appId: app && checkNotPreview(app).id,
      });
      progress(
        `Created the token ${created.id}, valid until ${created.expiresAt.slice(0, 10)}. It is not shown again.`,
      );
      // The result includes the server's URL and CA certificate, so that a client that created the token over SSH has
      // everything it needs to connect over HTTPS.
      const usesOwnCa = (await certificates.stateOf(addresses.domain)).source === 'local';
      return { ...created, server: addresses.url(), ca: usesOwnCa ? certificates.ca.root : null };
    },
    render: ({ token }) => [token],
  });

  const ls = defineCommand({
    name: 'token ls',
    topic: 'account',
    summary: 'List your API tokens',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => tokens.list(caller),
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'ID', value: (row) => row.id },
          { title: 'SCOPES', value: (row) => `${row.scopes.join()}${row.app ? ` (${row.app} only)` : ''}` },
          { title: 'EXPIRES', value: (row) => row.expiresAt.slice(0, 10) },
          { title: 'LABEL', value: (row) => row.label, optional: true },
        ],
        view,
      ),
  });

  const rm = defineCommand({
    name: 'token rm',
    topic: 'account',
    summary: 'Revoke an API token',
    role: 'user',
    scope: 'any',
    args: z.object({ id: z.string().meta({ label: 'ID', description: "A token ID, as shown by 'token ls'" }) }),
    positional: ['id'],
    confirm: async ({ id }, caller) => `This revokes the token ${(await tokens.get(caller, id)).id}.`,
    // Take the ID for the audit trail from the result, because the user may have passed the secret token as the
    // argument by mistake.
    audit: (_, removed?: { id: string }) => removed?.id ?? '',
    async run({ id }, { caller }): Promise<{ id: string }> {
      await tokens.remove(caller, (await tokens.get(caller, id)).id);
      return { id };
    },
    render: ({ id }) => [`Revoked ${id}.`],
  });

  return [create, ls, rm];
}
