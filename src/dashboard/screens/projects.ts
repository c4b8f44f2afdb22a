import type { Listed } from '../../commands/name-commands.js';
import { STARTERS } from '../../deploy/starters.js';
import { type Html, html } from '../../lib/html.js';
import { table } from '../../pages/parts.js';
import type { Desk } from '../desk.js';
import { form } from '../form.js';
import type { Screen } from '../layout.js';
import { badge, card, columns, copyable, outLink, pathOf } from '../parts.js';
import { dropZone } from './drop-zone.js';

/**
 * Renders a project's state. A takedown or expiry takes priority over the running state, because that is what visitors
 * see.
 */
export function stateBadge(project: Listed): Html {
  if (project.takedown !== null) return badge('taken down', 'bad');
  const expired = project.kind !== 'machine' && Date.parse(project.expiresAt ?? '') < Date.now();
  return badge(expired ? 'expired' : project.state);
}

export async function projectsScreen(desk: Desk): Promise<Screen> {
  const listing = table(
    await desk.ask<Listed[]>('ls'),
    [
      { title: 'Name', cell: ({ name }) => html`<a class="name" href="${pathOf(name)}">${name}</a>` },
      { title: 'Kind', cell: ({ kind }) => kind },
      { title: 'State', cell: stateBadge },
      { title: 'Address', cell: ({ url }) => outLink(url) },
      {
        title: 'Access',
        cell: ({ visibility, role, owner }) => (role === 'owner' ? visibility : `${visibility}, shared by ${owner}`),
      },
    ],
    html`<p>You have no sites, apps or machines yet. Drop some files below, or push a repository:</p>
${copyable(`git push ${desk.addresses.remote('NAME')} HEAD`)}`,
  );
  const fromTemplate = form(desk, {
    command: 'create',
    fields: [
      { name: 'name', label: 'Name' },
      { name: 'template', label: 'Template', options: STARTERS },
    ],
    button: 'Create',
    next: '/names/:name',
  });
  const machine = form(desk, {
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
      columns(
        card('Publish files', dropZone(desk)),
        html`<div>${card('Start from a template', fromTemplate)}${card('Create a machine', machine)}</div>`,
      ),
    ],
  };
}
