import { z } from 'zod';
import { formatLimit, LIMITS, type Limits, limitVariable } from '../lib/limits.js';
import { type Command, command } from './command.js';
import { table } from './layout.js';

export function limitsCommand({ limits }: { limits: Limits }): Command {
  return command({
    name: 'limits',
    summary: "List this server's limits",
    details: ['Its operator changes one with its variable. With --json, sizes are bytes and times are seconds.'],
    examples: ['limits llm'],
    role: 'user',
    scope: 'any',
    args: z.object({
      text: z.string().default('').meta({ label: 'TEXT', description: 'Only those that mention this' }),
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
      table(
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
