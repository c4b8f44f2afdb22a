import type { ListedTarget } from '../../../commands/resources/target-commands.js';
import { STARTERS } from '../../../deploy/pipeline/starters.js';
import { htmlTable } from '../../../web/components.js';
import { type Html, html } from '../../../web/html.js';
import { badge, card, cardColumns, copyable, externalLink, projectPath } from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { Screen } from '../ui/layout.js';
import type { PageContext } from '../ui/page-context.js';
import { dropZone } from './drop-zone.js';

/**
 * Renders a project's state. A project that has been taken down or has expired is shown as such even if it is still
 * running, because visitors cannot reach it.
 */
export function stateBadge(project: ListedTarget): Html {
  if (project.takedown !== null) return badge('taken down', 'bad');
  const expired = project.kind !== 'machine' && Date.parse(project.expiresAt ?? '') < Date.now();
  return badge(expired ? 'expired' : project.state);
}

export async function projectsScreen(page: PageContext): Promise<Screen> {
  const listing = htmlTable(
    await page.run('ls'),
    [
      { title: 'Name', cell: ({ name }) => html`<a class="name" href="${projectPath(name)}">${name}</a>` },
      { title: 'Kind', cell: ({ kind }) => kind },
      { title: 'State', cell: stateBadge },
      { title: 'Address', cell: ({ url }) => externalLink(url) },
      {
        title: 'Access',
        cell: ({ visibility, role, owner }) => (role === 'owner' ? visibility : `${visibility}, shared by ${owner}`),
      },
    ],
    html`<p>You have no sites, apps or machines yet. Drop some files below, or push a repository:</p>
${copyable(`git push ${page.addresses.remote('NAME')} HEAD`)}`,
  );
  const fromTemplate = commandForm(page, {
    command: 'create',
    fields: [
      { name: 'name', label: 'Name' },
      { name: 'template', label: 'Template', options: STARTERS },
    ],
    button: 'Create',
    next: '/names/:name',
  });
  const machine = commandForm(page, {
    command: 'new',
    fields: [
      { name: 'name', label: 'Name', placeholder: 'Generated if empty' },
      { name: 'memory', label: 'Memory', placeholder: 'Such as 2G' },
    ],
    button: 'Create',
    subject: 'machine',
    next: '/names/:name/terminal',
  });
  return {
    title: 'Projects',
    assets: ['upload.js'],
    main: [
      html`<section class="card" aria-label="Sites, apps and machines">${listing}</section>`,
      cardColumns(
        card('Publish files', dropZone(page)),
        html`<div>${card('Start from a template', fromTemplate)}${card('Create a machine', machine)}</div>`,
      ),
    ],
  };
}
