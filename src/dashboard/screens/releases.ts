import type { ReleaseSummary } from '../../commands/app-summary.js';
import { BerthError } from '../../lib/errors.js';
import { html, type Part } from '../../lib/html.js';
import { count, formatBytes } from '../../lib/units.js';
import { table } from '../../pages/parts.js';
import type { Desk } from '../desk.js';
import { form } from '../form.js';
import { badge, buttons, card, code, copyable, facts, outLink, pathOf, when } from '../parts.js';
import { logView } from './live.js';
import type { Tab } from './project.js';

const stateOf = ({ live, state }: ReleaseSummary): Part => badge(live ? 'live' : state);

function rollBack(desk: Desk, name: string, { number, state, live }: ReleaseSummary): Part {
  const fixed = { name, release: number };
  return (
    state === 'ready' &&
    !live &&
    form(desk, { command: 'rollback', fixed, button: 'Roll back', subject: `to release ${number}` })
  );
}

export const releasesTab: Tab = async (desk, { name }) => {
  const rows = table(
    await desk.ask<ReleaseSummary[]>('releases', { name }),
    [
      {
        title: 'Release',
        cell: ({ number }) => html`<a class="name" href="${pathOf(name, `releases/${number}`)}">Release ${number}</a>`,
      },
      { title: 'State', cell: stateOf },
      {
        title: 'Commit',
        cell: ({ commit, subject, cause, error }) =>
          html`${code(commit.slice(0, 7))} ${subject}${cause === 'variables' && ' (new variables)'}${error && html`<p class="problem">${error}</p>`}`,
      },
      { title: 'When', cell: ({ createdAt }) => when(createdAt) },
      { title: 'Actions', kind: 'actions', cell: (release) => rollBack(desk, name, release) },
    ],
    html`<p>Nothing has been deployed yet. From a repository:</p>${copyable(`git push ${desk.addresses.remote(name)} HEAD`)}`,
  );
  return {
    main: card(
      'Releases',
      rows,
      'Open one for its build log. Rolling back needs no build, and leaves the repository as it is.',
    ),
  };
};

export const releaseTab: Tab = async (desk, { name }, { number }) => {
  const all = await desk.ask<ReleaseSummary[]>('releases', { name, limit: 10_000 });
  const release = all.find((each) => `${each.number}` === number);
  if (!release) throw new BerthError({ code: 'not_found', message: `${name} has no such release.` });
  const { commit, subject, branch, files, bytes, url, error, fingerprint, createdAt, state } = release;
  const about = facts([
    ['State', stateOf(release)],
    ['Problem', error],
    ['Commit', html`${code(commit.slice(0, 12))} ${subject}`],
    ['Branch', branch],
    ['Size', files !== null && `${count(files, 'file')}, ${formatBytes(bytes ?? 0)}`],
    ['Address', url && outLink(url)],
    ['By', fingerprint && code(fingerprint)],
    ['When', when(createdAt)],
  ]);
  const cancel =
    state === 'deploying' &&
    form(desk, { command: 'deploy', fixed: { name, cancel: true }, button: 'Cancel the deploy' });
  return {
    assets: ['logs.js'],
    main: [
      card(`Release ${release.number}`, [about, buttons(rollBack(desk, name, release), cancel)]),
      card('Build log', await logView(desk, { name, build: `${release.number}` }, state === 'deploying')),
    ],
  };
};
