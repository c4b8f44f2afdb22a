import { appFields } from '../../commands/app-summary.js';
import { machineFields } from '../../commands/machine-summary.js';
import type { Shown } from '../../commands/show-command.js';
import type { Counted } from '../../commands/stats-command.js';
import { html, type Part } from '../../lib/html.js';
import { count } from '../../lib/units.js';
import { table } from '../../pages/parts.js';
import type { ProcessSummary } from '../../runner/standing.js';
import { certificateText } from '../../tls/states.js';
import { barChart, dayChart } from '../charts.js';
import { type Desk, offers } from '../desk.js';
import { form } from '../form.js';
import { badge, buttons, card, code, columns, copyable, facts, figures, period, when, whole } from '../parts.js';
import { dropZone } from './drop-zone.js';
import type { Tab } from './project.js';

/** The fields that the heading or other tabs already show. */
const SAID_ELSEWHERE = ['Name', 'Kind', 'URL', 'Settings', 'Remote', 'SSH'];

function about(desk: Desk, project: Shown): Part {
  const { name, kind, state, role, owner, certificate } = project;
  const fields = project.kind === 'machine' ? machineFields(project) : appFields(project);
  const action = (command: string, button: string): Part => form(desk, { command, fixed: { name }, button });
  const runs = kind !== 'site';
  return card('About', [
    facts([
      ...fields.filter(([label]) => !SAID_ELSEWHERE.includes(label)),
      ['Owner', role !== 'owner' && `${owner}, and your role is ${role}`],
      ['Certificate', certificateText(certificate)],
      ['Created', when(project.createdAt)],
    ]),
    buttons(
      runs &&
        (state === 'stopped' || state === 'failed'
          ? action('start', 'Start')
          : [action('restart', 'Restart'), action('stop', 'Stop')]),
      kind !== 'machine' && state !== 'empty' && action('deploy', 'Deploy again'),
      role !== 'owner' && form(desk, { command: 'share leave', fixed: { name }, button: 'Give up my role', next: '/' }),
    ),
  ]);
}

function waysIn(desk: Desk, project: Shown): Part {
  if (project.kind === 'machine')
    return (
      offers(desk, 'ssh') &&
      card(
        'Connect',
        copyable(project.ssh),
        `This also works with scp, rsync and editors. Web requests go to port ${project.port}.`,
      )
    );
  const line = project.state === 'empty' ? `git push ${project.remote} HEAD` : `git clone ${project.remote}`;
  const drop = project.kind === 'site' && !project.previewOf && dropZone(desk, project.name);
  const replaces =
    drop && html`<p class="quiet">Or publish files, which replace all of its current ones. You can roll that back.</p>`;
  return offers(desk, 'deploy') && card('Deploy', [copyable(line), replaces, drop]);
}

async function processes(desk: Desk, { name, kind }: Shown): Promise<Part> {
  if (kind !== 'app' || !offers(desk, 'ps')) return false;
  const rows = table(
    await desk.ask<ProcessSummary[]>('ps', { name }),
    [
      { title: 'Process', cell: (row) => row.name },
      { title: 'State', cell: (row) => badge(row.state) },
      { title: 'Since', cell: (row) => row.since && when(row.since) },
      { title: 'Restarts', cell: (row) => row.restarts },
      { title: 'Command', cell: (row) => code(row.command) },
    ],
    'It has none.',
  );
  return card('Processes', rows);
}

async function visits(desk: Desk, { name, kind }: Shown): Promise<Part> {
  if (kind !== 'site' || !offers(desk, 'stats')) return false;
  const { days, links } = period(desk);
  const report = await desk.ask<Counted>('stats', { name, days });
  const start =
    !report.counting &&
    html`<div class="empty"><p>Visits are not being counted. Counting sets no cookie, and stores no address.</p>
${form(desk, { command: 'set', fixed: { name, 'settings.stats': 'on' }, done: 'Visits are counted from now.', button: 'Count visits' })}</div>`;
  if (start && report.views === 0) return card('Visits', start);
  const perDay = report.days.map(({ day, views }) => ({ label: day, amount: views, text: count(views, 'view') }));
  const pages = report.pages.map(({ path, views }) => ({ label: path, amount: views, text: whole(views) }));
  const sources = report.referrers.map((from) => ({ label: from.host, amount: from.visits, text: whole(from.visits) }));
  return [
    card('Visits', [
      links,
      figures([
        ['Visits', whole(report.visits)],
        ['Page views', whole(report.views)],
      ]),
      dayChart('Views', perDay),
      start,
    ]),
    columns(
      card('Pages', barChart(pages, 'No page has been viewed yet. Open the site, and look again.')),
      card('Referrers', barChart(sources, 'No visit has come by a link from another site yet.')),
    ),
  ];
}

export const overviewTab: Tab = async (desk, project) => ({
  assets: project.kind === 'site' ? ['upload.js'] : [],
  main: [
    columns(about(desk, project), waysIn(desk, project)),
    await processes(desk, project),
    await visits(desk, project),
  ],
});
