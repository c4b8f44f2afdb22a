import type { AppSummary } from '../../../commands/resources/app-summary.js';
import type { MachineSummary } from '../../../commands/resources/machine-summary.js';
import { formatDuration, formatUtcMinute } from '../../../lib/text/units.js';
import type { HtmlPart } from '../../../web/html.js';
import { card, cardColumns } from '../ui/components.js';
import { commandForm, type FormField, onOffField, settingForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';
import type { ProjectTab } from './project-tabs.js';

const llmSetting = ({ llm }: { llm: boolean }): [FormField, string] => [
  onOffField('llm', 'LLM proxy', llm),
  'Turning this off blocks its LLM calls immediately.',
];

function appSettings(page: PageContext, app: AppSummary): HtmlPart {
  const { name, kind, branch, dir, labels, expiresAt, sleep } = app;
  const siteFields: [FormField, string][] = [
    [onOffField('spa', 'Single-page app', app.spa), 'Answers unknown pages with index.html.'],
    [
      onOffField('viewer', 'Viewers', app.viewer),
      'Lets a push with no index.html go live, and shows its files in a viewer.',
    ],
    [
      { name: 'downloads', label: 'Download limit', value: app.downloads, placeholder: 'None' },
      'Applies to each file. Saving resets the counts.',
    ],
  ];
  const appFields: [FormField, string][] = [
    [
      { name: 'sleep', label: 'Sleep after', value: sleep && formatDuration(sleep), placeholder: 'Never' },
      'The idle time before it sleeps, such as 15m.',
    ],
  ];
  const all: [FormField, string][] = [
    [{ name: 'branch', label: 'Deploy branch', value: branch }, 'Saving it also deploys.'],
    [
      { name: 'dir', label: 'Folder', value: dir, placeholder: 'Repository root' },
      'The part of the repository that is deployed. Saving it also deploys.',
    ],
    [onOffField('previews', 'Previews', app.previews), 'Gives every other branch an address of its own.'],
    ...(kind === 'site' ? siteFields : appFields),
    [
      { name: 'expires', label: 'Expires in', placeholder: 'Such as 7d, or never', required: true },
      expiresAt
        ? `It expires at ${formatUtcMinute(expiresAt)}, and then answers 410 Gone.`
        : 'It has no expiry date. Once expired, it answers 410 Gone.',
    ],
    [{ name: 'labels', label: 'Labels', value: labels.join() }, 'Comma-separated words to find it by.'],
    llmSetting(app),
  ];
  return card(
    'Settings',
    all.map(([field, description]) => settingForm(page, name, field, description)),
  );
}

function machineSettings(page: PageContext, machine: MachineSummary): HtmlPart {
  const { name, cpus, memoryMib, diskMib, port } = machine;
  const size = [
    { name: 'cpus', label: 'CPUs', value: cpus },
    { name: 'memory', label: 'Memory', value: `${memoryMib}M` },
    { name: 'disk', label: 'Disk', value: `${diskMib}M` },
  ];
  const portField = { name: 'port', label: 'Port', value: port };
  return [
    card(
      'Size',
      commandForm(page, { command: 'resize', fixed: { name }, fields: size, button: 'Resize' }),
      'A running machine restarts. A disk can only grow.',
    ),
    cardColumns(
      card(
        'Web port',
        commandForm(page, {
          command: 'share port',
          fixed: { name },
          fields: [portField],
          done: 'Saved.',
          button: 'Save',
          subject: 'the port',
        }),
        'The port that web requests go to.',
      ),
      card('AI tools', settingForm(page, name, ...llmSetting(machine))),
    ),
  ];
}

export const settingsTab: ProjectTab = async (page, project) => {
  const { name } = project;
  const fields = [{ name: 'to', label: 'New name' }];
  return {
    main: [
      project.kind === 'machine' ? machineSettings(page, project) : appSettings(page, project),
      cardColumns(
        card(
          'Rename',
          commandForm(page, { command: 'rename', fixed: { name }, fields, button: 'Rename', next: '/names/:name' }),
          'The old address stops working immediately.',
        ),
        card(
          'Remove',
          commandForm(page, { command: 'rm', fixed: { name }, button: `Remove ${name}`, tone: 'danger', next: '/' }),
          'This cannot be undone. You are asked first.',
        ),
      ),
    ],
  };
};
