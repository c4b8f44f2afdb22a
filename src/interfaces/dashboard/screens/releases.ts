import type { ReleaseSummary } from '../../../commands/resources/app-summary.js';
import { BerthError } from '../../../lib/errors.js';
import { formatBytes, formatCount } from '../../../lib/text/units.js';
import { htmlTable } from '../../../web/components.js';
import { type HtmlPart, html } from '../../../web/html.js';
import {
  badge,
  buttonRow,
  card,
  copyable,
  externalLink,
  factList,
  inlineCode,
  projectPath,
  relativeTime,
} from '../ui/components.js';
import { commandForm } from '../ui/form.js';
import type { PageContext } from '../ui/page-context.js';
import { logView } from './logs-and-terminal.js';
import type { ProjectTab } from './project-tabs.js';

const stateOf = ({ live, state }: ReleaseSummary): HtmlPart => badge(live ? 'live' : state);

function rollbackButton(page: PageContext, name: string, { number, state, live }: ReleaseSummary): HtmlPart {
  const fixed = { name, release: number };
  return (
    state === 'ready' &&
    !live &&
    commandForm(page, { command: 'rollback', fixed, button: 'Roll back', subject: `to release ${number}` })
  );
}

export const releasesTab: ProjectTab = async (page, { name }) => {
  const rows = htmlTable(
    await page.run('releases', { name }),
    [
      {
        title: 'Release',
        cell: ({ number }) =>
          html`<a class="name" href="${projectPath(name, `releases/${number}`)}">Release ${number}</a>`,
      },
      { title: 'State', cell: stateOf },
      {
        title: 'Commit',
        cell: ({ commit, subject, cause, error }) =>
          html`${inlineCode(commit.slice(0, 7))} ${subject}${cause === 'variables' && ' (new variables)'}${error && html`<p class="problem">${error}</p>`}`,
      },
      { title: 'When', cell: ({ createdAt }) => relativeTime(createdAt) },
      { title: 'Actions', kind: 'actions', cell: (release) => rollbackButton(page, name, release) },
    ],
    html`<p>Nothing has been deployed yet. From a repository:</p>${copyable(`git push ${page.addresses.remote(name)} HEAD`)}`,
  );
  return {
    main: card(
      'Releases',
      rows,
      'Open one for its build log. Rolling back needs no build, and leaves the repository as it is.',
    ),
  };
};

export const releaseTab: ProjectTab = async (page, { name }, { number }) => {
  const all = await page.run('releases', { name, limit: 10_000 });
  const release = all.find((each) => `${each.number}` === number);
  if (!release) throw new BerthError({ code: 'not_found', message: `${name} has no such release.` });
  const { commit, subject, branch, files, bytes, url, error, fingerprint, createdAt, state } = release;
  const details = factList([
    ['State', stateOf(release)],
    ['Problem', error],
    ['Commit', html`${inlineCode(commit.slice(0, 12))} ${subject}`],
    ['Branch', branch],
    ['Size', files !== null && `${formatCount(files, 'file')}, ${formatBytes(bytes ?? 0)}`],
    ['Address', url && externalLink(url)],
    ['By', fingerprint && inlineCode(fingerprint)],
    ['When', relativeTime(createdAt)],
  ]);
  const cancel =
    state === 'deploying' &&
    commandForm(page, { command: 'deploy', fixed: { name, cancel: true }, button: 'Cancel the deploy' });
  return {
    assets: ['logs.js'],
    main: [
      card(`Release ${release.number}`, [details, buttonRow(rollbackButton(page, name, release), cancel)]),
      card('Build log', await logView(page, { name, build: `${release.number}` }, state === 'deploying')),
    ],
  };
};
