import type { CommandName } from '../../../commands/command-table.js';
import { appFields } from '../../../commands/resources/app-summary.js';
import { machineFields } from '../../../commands/resources/machine-summary.js';
import type { ShowResult } from '../../../commands/resources/show-command.js';
import { formatCount } from '../../../lib/text/units.js';
import { certificateText } from '../../../services/tls/certificate-status.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import { barChart, dayChart } from '../ui/charts.js';
import {
  badge,
  buttonRow,
  card,
  cardColumns,
  copyable,
  factList,
  figureList,
  formatInteger,
  inlineCode,
  periodSelector,
  relativeTime,
} from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import { canOfferCommand, type PageContext } from '../ui/page-context.js';
import { dropZone } from './drop-zone.js';
import type { ProjectTab } from './project-tabs.js';

/** The fields that the About card leaves out, because the page's heading, another card or another tab shows them. */
const SHOWN_ELSEWHERE = ['Name', 'Kind', 'URL', 'Settings', 'Remote', 'SSH'];

function aboutCard(page: PageContext, project: ShowResult): HtmlPart {
  const { name, kind, state, role, owner, certificate } = project;
  const fields = project.kind === 'machine' ? machineFields(project) : appFields(project);
  const action = (command: CommandName, button: string): HtmlPart =>
    commandForm(page, { command, fixed: { name }, button });
  const hasMachine = kind !== 'site';
  return card('About', [
    factList([
      ...fields.filter(([label]) => !SHOWN_ELSEWHERE.includes(label)),
      ['Owner', role !== 'owner' && `${owner}, and your role is ${role}`],
      ['Certificate', certificateText(certificate)],
      ['Created', relativeTime(project.createdAt)],
    ]),
    buttonRow(
      hasMachine &&
        (state === 'stopped' || state === 'failed'
          ? action('start', 'Start')
          : [action('restart', 'Restart'), action('stop', 'Stop')]),
      kind !== 'machine' && state !== 'empty' && action('deploy', 'Deploy again'),
      role !== 'owner' &&
        commandForm(page, { command: 'share leave', fixed: { name }, button: 'Give up my role', next: '/' }),
    ),
  ]);
}

function connectCard(page: PageContext, project: ShowResult): HtmlPart {
  if (project.kind === 'machine')
    return (
      canOfferCommand(page, 'ssh') &&
      card(
        'Connect',
        copyable(project.ssh),
        `This also works with scp, rsync and editors. Web requests go to port ${project.port}.`,
      )
    );
  const line = project.state === 'empty' ? `git push ${project.remote} HEAD` : `git clone ${project.remote}`;
  const drop = project.kind === 'site' && !project.previewOf && dropZone(page, project.name);
  const replaces =
    drop && html`<p class="quiet">Or publish files, which replace all of its current ones. You can roll that back.</p>`;
  return canOfferCommand(page, 'deploy') && card('Deploy', [copyable(line), replaces, drop]);
}

async function processesCard(page: PageContext, { name, kind }: ShowResult): Promise<HtmlPart> {
  if (kind !== 'app' || !canOfferCommand(page, 'ps')) return false;
  const rows = htmlTable(
    await page.run('ps', { name }),
    [
      { title: 'Process', cell: (row) => row.name },
      { title: 'State', cell: (row) => badge(row.state) },
      { title: 'Since', cell: (row) => row.since && relativeTime(row.since) },
      { title: 'Restarts', cell: (row) => row.restarts },
      { title: 'Command', cell: (row) => inlineCode(row.command) },
    ],
    'It has none.',
  );
  return card('Processes', rows);
}

async function visitsCards(page: PageContext, { name, kind }: ShowResult): Promise<HtmlPart> {
  if (kind !== 'site' || !canOfferCommand(page, 'stats')) return false;
  const { days, links } = periodSelector(page);
  const report = await page.run('stats', { name, days });
  const enablePrompt =
    !report.counting &&
    html`<div class="empty"><p>Visits are not being counted. Counting sets no cookie, and stores no address.</p>
${commandForm(page, { command: 'set', fixed: { name, 'settings.stats': 'on' }, done: 'Visits are counted from now.', button: 'Count visits' })}</div>`;
  if (enablePrompt && report.views === 0) return card('Visits', enablePrompt);
  const perDay = report.days.map(({ day, views }) => ({ label: day, amount: views, text: formatCount(views, 'view') }));
  const pages = report.pages.map(({ path, views }) => ({ label: path, amount: views, text: formatInteger(views) }));
  const sources = report.referrers.map((from) => ({
    label: from.host,
    amount: from.visits,
    text: formatInteger(from.visits),
  }));
  return [
    card('Visits', [
      links,
      figureList([
        ['Visits', formatInteger(report.visits)],
        ['Page views', formatInteger(report.views)],
      ]),
      dayChart('Views', perDay),
      enablePrompt,
    ]),
    cardColumns(
      card('Pages', barChart(pages, 'No page has been viewed yet. Open the site, and look again.')),
      card('Referrers', barChart(sources, 'No visit has come by a link from another site yet.')),
    ),
  ];
}

export const overviewTab: ProjectTab = async (page, project) => ({
  assets: project.kind === 'site' ? ['upload.js'] : [],
  main: [
    cardColumns(aboutCard(page, project), connectCard(page, project)),
    await processesCard(page, project),
    await visitsCards(page, project),
  ],
});
