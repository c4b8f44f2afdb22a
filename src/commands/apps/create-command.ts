import { z } from 'zod';
import type { Apps } from '../../core/apps/apps.js';
import { formatLiveMessage } from '../../deploy/pipeline/deployer.js';
import { readStarterFiles, STARTERS } from '../../deploy/pipeline/starters.js';
import type { Uploader } from '../../deploy/publish/uploader.js';
import { newNameArg } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import { type AppSummaryOptions, describeApp } from '../resources/app-summary.js';

/** Returns the `create` command, which reserves a name and optionally deploys a template. */
export function createCommand(options: AppSummaryOptions & { apps: Apps; uploader: Uploader }) {
  const { apps, uploader } = options;
  return defineCommand({
    name: 'create',
    topic: 'deploying',
    summary: 'Create an empty site or app, or start from a template',
    details: [
      'This step is optional: the first push or upload to a new name also creates it. With --template, the files of a starter project are committed and deployed, and you can then clone the repository.',
    ],
    examples: ['create shop --template node'],
    role: 'user',
    scope: 'deploy',
    args: z.object({
      name: newNameArg,
      template: z
        .enum(STARTERS, { error: `must be one of: ${STARTERS.join(', ')}` })
        .optional()
        .meta({
          label: 'TEMPLATE',
          complete: [...STARTERS],
          description: `The template to start from: ${STARTERS.join(', ')}`,
        }),
    }),
    positional: ['name'],
    audit: ({ name }) => name,
    async run({ name, template }, { caller, progress, signal }) {
      const { id } = await apps.create(caller, name);
      if (template)
        await uploader.upload({
          mode: 'replace',
          caller,
          name,
          progress,
          signal,
          payload: { files: await readStarterFiles(template) },
          message: `Start from the ${template} template`,
        });
      return describeApp(await apps.reload(id), options);
    },
    render: ({ name, url, remote, release }) =>
      release === null
        ? [`Created ${name}, which will be at ${url}`, `To deploy it: git push ${remote} HEAD`]
        : [formatLiveMessage({ url, release }), `To work on it: git clone ${remote}`],
  });
}
