import { z } from 'zod';
import type { Apps } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { formatLiveMessage } from '../../deploy/pipeline/deployer.js';
import { formatTimeAgo } from '../../lib/text/units.js';
import { appNameArg, flag, limitArg, wholeNumber } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';
import { type AppSummaryOptions, type ReleaseSummary, summariseRelease } from '../resources/app-summary.js';

export interface ReleaseCommandOptions extends AppSummaryOptions {
  apps: Apps;
  appControls: AppControls;
}

/** Returns the `releases` and `rollback` commands. */
export function releaseCommands(options: ReleaseCommandOptions) {
  const { apps, releases, appControls } = options;
  const list = defineCommand({
    name: 'releases',
    topic: 'deploying',
    featured: true,
    summary: 'List the releases of a site or app, newest first',
    role: 'user',
    scope: 'read',
    needs: 'push',
    anonymous: true,
    args: z.object({
      name: appNameArg,
      limit: limitArg('releases', 100, 10_000),
      urls: flag("Show each release's own URL"),
    }),
    positional: ['name'],
    async run({ name, limit }, { caller }) {
      const app = await apps.get(caller, name);
      return (await releases.list(app.id, limit)).map((release) => summariseRelease(release, app, options));
    },
    render: (rows, view, { urls: withUrls }) =>
      formatTable(
        rows,
        [
          { title: 'RELEASE', value: (row) => row.number },
          { title: 'STATE', value: (row) => (row.live ? 'live' : row.state) },
          { title: 'COMMIT', value: (row) => row.commit.slice(0, 7) },
          { title: 'WHEN', value: (row) => formatTimeAgo(row.createdAt), optional: true },
          {
            title: 'ABOUT',
            value: (row) => row.error ?? `${row.cause === 'variables' ? '(new variables) ' : ''}${row.subject}`,
            optional: true,
          },
          ...(withUrls ? [{ title: 'URL', value: (row: ReleaseSummary) => row.url ?? '' }] : []),
        ],
        view,
      ),
  });

  const rollback = defineCommand({
    name: 'rollback',
    topic: 'deploying',
    featured: true,
    summary: 'Roll back to an earlier release, without rebuilding',
    details: [
      "An app also gets back the environment variables of that release. Traffic moves to the release in the same way as in a deploy, but the app's 'release' process, which normally runs before each deploy, is skipped.",
      'The repository does not change, and the next push or deploy goes live as usual. A deploy that is already running will not go live.',
    ],
    role: 'user',
    scope: 'deploy',
    needs: 'push',
    anonymous: true,
    args: z.object({
      name: appNameArg,
      release: wholeNumber(1e9).optional().meta({
        label: 'N',
        description: 'The release number (default: the last successful release before the live one)',
      }),
    }),
    positional: ['name', 'release'],
    audit: ({ name, release }) => `${name} ${release ?? ''}`.trim(),
    run: async ({ name, release }, context) =>
      appControls.rollBack(await apps.get(context.caller, name), release, context),
    render: (switched) => [formatLiveMessage(switched)],
  });

  return [list, rollback];
}
