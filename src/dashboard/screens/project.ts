import type { Shown } from '../../commands/show-command.js';
import { html, type Part } from '../../lib/html.js';
import { type Desk, offers } from '../desk.js';
import type { Screen, ScreenMaker } from '../layout.js';
import { badge, outLink, pathOf } from '../parts.js';
import { domainsTab } from './domains.js';
import { logsTab, terminalTab } from './live.js';
import { overviewTab } from './overview.js';
import { stateBadge } from './projects.js';
import { releasesTab, releaseTab } from './releases.js';
import { servicesTab } from './services.js';
import { settingsTab } from './settings.js';
import { sharingTab } from './sharing.js';
import { variablesTab } from './variables.js';

/** Renders the content of one tab of a site, app or machine. */
export type Tab = (
  desk: Desk,
  project: Shown,
  parameters: Record<string, string | undefined>,
) => Promise<Omit<Screen, 'title'>>;

/** A tab is shown only to users who may run its command. */
const TABS: { path: string; text: string; command: string; kinds?: string[]; tab: Tab }[] = [
  { path: '', text: 'Overview', command: 'show', tab: overviewTab },
  { path: 'releases', text: 'Releases', command: 'releases', kinds: ['site', 'app'], tab: releasesTab },
  { path: 'logs', text: 'Logs', command: 'logs', tab: logsTab },
  { path: 'terminal', text: 'Terminal', command: 'ssh', kinds: ['app', 'machine'], tab: terminalTab },
  { path: 'variables', text: 'Variables', command: 'env ls', kinds: ['site', 'app'], tab: variablesTab },
  { path: 'domains', text: 'Domains', command: 'domain ls', tab: domainsTab },
  { path: 'sharing', text: 'Sharing', command: 'share show', tab: sharingTab },
  { path: 'services', text: 'Services', command: 'kv ls', kinds: ['site'], tab: servicesTab },
  { path: 'settings', text: 'Settings', command: 'set', tab: settingsTab },
];

function headingOf(project: Shown): Part {
  const { name, kind, url, visibility } = project;
  return html`<h1>${name}</h1>${stateBadge(project)}${badge(kind)}${badge(visibility)}<span class="address">${outLink(url)}</span>`;
}

function screenOf(text: string, tab: Tab): ScreenMaker {
  return async (general, parameters) => {
    const project = await general.ask<Shown>('show', { name: parameters.name });
    const desk = { ...general, role: project.role };
    const shown = TABS.filter(({ command, kinds }) => offers(desk, command) && (kinds?.includes(project.kind) ?? true));
    return {
      title: `${text} of ${project.name}`,
      heading: html`${headingOf(project)}`,
      tabs: shown.map((each) => ({ href: pathOf(project.name, each.path), text: each.text })),
      ...(await tab(desk, project, parameters)),
    };
  };
}

export const PROJECT_SCREENS: Record<string, ScreenMaker> = {
  ...Object.fromEntries(TABS.map(({ path, text, tab }) => [`/names/:name${path && `/${path}`}`, screenOf(text, tab)])),
  '/names/:name/releases/:number': screenOf('A release', releaseTab),
};
