import { z } from 'zod';
import { formatLimit, LIMITS, type Limits, limitVariable } from '../../config/limits.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

/** Returns the `limits` command, which lists the server's configured limits. */
export function limitsCommand({ limits }: { limits: Limits }) {
  return defineCommand({
    name: 'limits',
    topic: 'account',
    summary: "List this server's limits",
    details: [
      'The operator can change each limit with the environment variable shown. With --json, sizes are in bytes and times are in seconds.',
    ],
    examples: ['limits llm'],
    role: 'user',
    scope: 'any',
    args: z.object({
      text: z
        .string()
        .default('')
        .meta({ label: 'TEXT', description: 'Show only limits whose variable or description contains this text' }),
    }),
    positional: ['text'],
    run: async ({ text }) =>
      Object.entries(LIMITS)
        .map(([name, { unit, about }]) => ({
          name,
          variable: limitVariable(name),
          unit,
          value: limits[name as keyof Limits],
          about,
        }))
        .filter(({ variable, about }) => `${variable} ${about}`.toLowerCase().includes(text.toLowerCase())),
    render: (rows, view) =>
      formatTable(
        rows,
        [
          { title: 'VARIABLE', value: (row) => row.variable },
          { title: 'LIMIT', value: formatLimit },
          { title: 'OF', value: (row) => row.about, optional: true },
        ],
        view,
      ),
  });
}
