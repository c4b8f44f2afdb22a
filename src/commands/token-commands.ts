import { z } from 'zod';
import { SCOPES, type TokenSummary, type Tokens } from '../accounts/tokens.js';
import { label, lifetime } from './arguments.js';
import { type Command, command } from './command.js';
import { table } from './layout.js';

export function tokenCommands({ tokens }: { tokens: Tokens }): Command[] {
  const create = command({
    name: 'token create',
    summary: 'Make a token for HTTP',
    details: [
      "It is shown once, and dies with the key that made it. The scope 'machines' opens the URLs of private machines that you can see, 'read' those of sites and apps, and 'llm' the LLM proxy, billed to this key. Nothing takes 'deploy' yet.",
    ],
    examples: ['token create --scope machines --expires 12h'],
    role: 'user',
    scope: 'key',
    args: z.object({
      scope: z
        .string()
        .default('read,machines')
        .meta({
          label: 'SCOPES',
          complete: [...SCOPES],
          description: `Any of ${SCOPES.join(',')} (default read,machines)`,
        })
        .transform((text) => [...new Set(text.split(','))])
        .pipe(z.array(z.enum(SCOPES, { error: `takes any of ${SCOPES.join(',')}` }))),
      label,
      expires: lifetime('30d', 366 * 86_400),
    }),
    audit: (_, made?: TokenSummary & { token: string }) => made?.id ?? '',
    async run({ scope, label = '', expires }, { caller, say }): ReturnType<Tokens['create']> {
      const made = await tokens.create(caller, { scopes: scope, label, seconds: expires });
      say(`Made the token ${made.id}, good until ${made.expiresAt.slice(0, 10)}. It is not shown again.`);
      return made;
    },
    render: ({ token }) => [token],
  });

  const ls = command({
    name: 'token ls',
    summary: 'List your tokens',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => tokens.list(caller),
    render: (rows, view) =>
      table(
        rows,
        [
          { title: 'ID', value: (row) => row.id },
          { title: 'SCOPES', value: (row) => row.scopes.join() },
          { title: 'EXPIRES', value: (row) => row.expiresAt.slice(0, 10) },
          { title: 'LABEL', value: (row) => row.label, optional: true },
        ],
        view,
      ),
  });

  const rm = command({
    name: 'token rm',
    summary: 'Revoke a token',
    role: 'user',
    scope: 'key',
    args: z.object({ id: z.string().meta({ label: 'ID', description: "As 'token ls' shows it" }) }),
    positional: ['id'],
    confirm: async ({ id }, caller) => `This revokes the token ${(await tokens.get(caller, id)).id}.`,
    // What was typed may be the token itself.
    audit: (_, removed?: { id: string }) => removed?.id ?? '',
    async run({ id }, { caller }): Promise<{ id: string }> {
      await tokens.remove(caller, (await tokens.get(caller, id)).id);
      return { id };
    },
    render: ({ id }) => [`Revoked ${id}.`],
  });

  return [create, ls, rm];
}
