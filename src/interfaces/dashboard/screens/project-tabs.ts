import type { CommandName } from '../../../commands/command-table.js';
import type { ShowResult } from '../../../commands/resources/show-command.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { badge, externalLink, projectPath } from '../ui/components.js';
import type { Screen, ScreenRenderer } from '../ui/layout.js';
import { canOfferCommand, type PageContext } from '../ui/page-context.js';
import { domainsTab } from './domains.js';
import { variablesTab } from './env-vars.js';
import { logsTab, terminalTab } from './logs-and-terminal.js';
import { overviewTab } from './overview.js';
import { stateBadge } from './project-list.js';
import { releasesTab, releaseTab } from './releases.js';
import { servicesTab } from './services.js';
import { settingsTab } from './settings.js';
import { sharingTab } from './sharing.js';

/** Renders the content of one tab of a site, app or machine. */
export type ProjectTab = (
  page: PageContext,
  project: ShowResult,
  parameters: Record<string, string | undefined>,
) => Promise<Omit<Screen, 'title'>>;

/**
 * The tabs of a project's page. A tab is shown only to users who may run its `command`, and, if it lists `kinds`, only
 * for those kinds of project.
 */
const TABS: { path: string; text: string; command: CommandName; kinds?: string[]; tab: ProjectTab }[] = [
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

function headingOf(project: ShowResult): HtmlPart {
  const { name, kind, url, visibility } = project;
  return html`<h1>${name}</h1>${stateBadge(project)}${badge(kind)}${badge(visibility)}<span class="address">${externalLink(url)}</span>`;
}

function screenOf(text: string, tab: ProjectTab): ScreenRenderer {
  return async (basePage, parameters) => {
    const project = await basePage.run('show', { name: parameters.name });
    const page = { ...basePage, role: project.role };
    const visibleTabs = TABS.filter(
      ({ command, kinds }) => canOfferCommand(page, command) && (kinds?.includes(project.kind) ?? true),
    );
    return {
      title: `${text} of ${project.name}`,
      heading: html`${headingOf(project)}`,
      tabs: visibleTabs.map((each) => ({ href: projectPath(project.name, each.path), text: each.text })),
      ...(await tab(page, project, parameters)),
    };
  };
}

export const PROJECT_SCREENS: Record<string, ScreenRenderer> = {
  ...Object.fromEntries(TABS.map(({ path, text, tab }) => [`/names/:name${path && `/${path}`}`, screenOf(text, tab)])),
  '/names/:name/releases/:number': screenOf('A release', releaseTab),
};
