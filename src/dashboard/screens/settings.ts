import type { AppSummary } from '../../commands/app-summary.js';
import type { MachineSummary } from '../../commands/machine-summary.js';
import type { Part } from '../../lib/html.js';
import { formatDuration, minute } from '../../lib/units.js';
import type { Desk } from '../desk.js';
import { type Field, form, onOff, setting } from '../form.js';
import { card, columns } from '../parts.js';
import type { Tab } from './project.js';

const llmSetting = ({ llm }: { llm: boolean }): [Field, string] => [
  onOff('llm', 'LLM proxy', llm),
  'Turning this off blocks its LLM calls immediately.',
];

function appSettings(desk: Desk, app: AppSummary): Part {
  const { name, kind, branch, dir, labels, expiresAt, sleep } = app;
  const ofSite: [Field, string][] = [
    [onOff('spa', 'Single-page app', app.spa), 'Answers unknown pages with index.html.'],
    [
      onOff('viewer', 'Viewers', app.viewer),
      'Lets a push with no index.html go live, and shows its files in a viewer.',
    ],
    [
      { name: 'downloads', label: 'Download limit', value: app.downloads, placeholder: 'None' },
      'Applies to each file. Saving resets the counts.',
    ],
  ];
  const ofApp: [Field, string][] = [
    [
      { name: 'sleep', label: 'Sleep after', value: sleep && formatDuration(sleep), placeholder: 'Never' },
      'The idle time before it sleeps, such as 15m.',
    ],
  ];
  const all: [Field, string][] = [
    [{ name: 'branch', label: 'Deploy branch', value: branch }, 'Saving it also deploys.'],
    [
      { name: 'dir', label: 'Folder', value: dir, placeholder: 'Repository root' },
      'The part of the repository that is deployed. Saving it also deploys.',
    ],
    [onOff('previews', 'Previews', app.previews), 'Gives every other branch an address of its own.'],
    ...(kind === 'site' ? ofSite : ofApp),
    [
      { name: 'expires', label: 'Expires in', placeholder: 'Such as 7d, or never', required: true },
      expiresAt
        ? `It answers 410 from ${minute(expiresAt)}.`
        : 'It has no expiry date. Once expired, it answers 410 Gone.',
    ],
    [{ name: 'labels', label: 'Labels', value: labels.join() }, 'Comma-separated words to find it by.'],
    llmSetting(app),
  ];
  return card(
    'Settings',
    all.map(([field, about]) => setting(desk, name, field, about)),
  );
}

function machineSettings(desk: Desk, machine: MachineSummary): Part {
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
      form(desk, { command: 'resize', fixed: { name }, fields: size, button: 'Resize' }),
      'A running machine restarts. A disk can only grow.',
    ),
    columns(
      card(
        'Web port',
        form(desk, {
          command: 'share port',
          fixed: { name },
          fields: [portField],
          done: 'Saved.',
          button: 'Save',
          subject: 'the port',
        }),
        'The port that web requests go to.',
      ),
      card('AI tools', setting(desk, name, ...llmSetting(machine))),
    ),
  ];
}

export const settingsTab: Tab = async (desk, project) => {
  const { name } = project;
  const fields = [{ name: 'to', label: 'New name' }];
  return {
    main: [
      project.kind === 'machine' ? machineSettings(desk, project) : appSettings(desk, project),
      columns(
        card(
          'Rename',
          form(desk, { command: 'rename', fixed: { name }, fields, button: 'Rename', next: '/names/:name' }),
          'The old address stops working immediately.',
        ),
        card(
          'Remove',
          form(desk, { command: 'rm', fixed: { name }, button: `Remove ${name}`, tone: 'danger', next: '/' }),
          'This cannot be undone. You are asked first.',
        ),
      ),
    ],
  };
};
