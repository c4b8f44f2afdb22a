import { z } from 'zod';
import type { Limits } from '../../config/limits.js';
import type { Apps } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { UsageError } from '../../lib/errors.js';
import { formatCount } from '../../lib/text/units.js';
import { appNameArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';

/** Returns the `scale` command, which sets the number of replicas of an app's web process. */
export function scaleCommand({ apps, appControls, limits }: { apps: Apps; appControls: AppControls; limits: Limits }) {
  function parseCount(text: string): number {
    const web = Number(/^web=(\d{1,6})$/.exec(text)?.[1]);
    if (web >= 1 && web <= limits.webCopies) return web;
    throw new UsageError({
      message: `Only web can be scaled, to between 1 and ${limits.webCopies} machines.`,
      fix: "Give the number as in web=3. To run none, use 'stop'.",
    });
  }

  return defineCommand({
    name: 'scale',
    topic: 'apps',
    summary: "Set the number of replicas of an app's web process",
    details: [
      'Each replica runs in a machine of its own, which counts towards your quotas. Only the web process can be scaled: every other process runs as a single copy. An app with a volume cannot be scaled.',
    ],
    examples: ['scale shop web=3'],
    role: 'user',
    scope: 'deploy',
    needs: 'deploy',
    args: z.object({
      name: appNameArg,
      count: z
        .string()
        .meta({ label: 'web=N', complete: ['web='], description: 'How many replicas of the web process to run' }),
    }),
    positional: ['name', 'count'],
    audit: ({ name, count: text }) => `${name} ${text}`,
    async run({ name, count: text }, context): Promise<{ name: string; web: number }> {
      const web = parseCount(text);
      await appControls.scale(await apps.get(context.caller, name), web, context);
      return { name, web };
    },
    render: ({ name, web }) => [`${name} runs web in ${formatCount(web, 'machine')}.`],
  });
}
