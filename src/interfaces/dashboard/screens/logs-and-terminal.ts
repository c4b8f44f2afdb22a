/** A project's logs and terminal tabs. Both keep a connection to the server open while they are shown. */

import { formatLogLine } from '../../../commands/resources/logs-command.js';
import { type Html, html } from '../../../web/html.js';
import { INLINE_STYLES } from '../../../web/page.js';
import { card, projectPath } from '../ui/components.js';
import type { PageContext } from '../ui/page-context.js';
import type { ProjectTab } from './project-tabs.js';

const PAST_LINES = 500;

/** Renders the log lines so far. With `follow`, the page's script streams new ones. */
export async function logView(
  page: PageContext,
  { name, ...filters }: Record<string, string>,
  follow: boolean,
): Promise<Html> {
  const lines = (await page.run('logs', { name, ...filters })) ?? [];
  const stream = follow && `${projectPath(name ?? '', 'logs/stream')}?${new URLSearchParams(filters)}`;
  return html`<pre class="log" tabindex="0" role="log" aria-label="Log" aria-live="off" data-stream="${stream}">${lines.map((line) => `${formatLogLine(line)}\n`)}</pre>
<p class="quiet log-state" role="status"></p>`;
}

export const logsTab: ProjectTab = async (page, { name, kind }) => ({
  assets: ['logs.js'],
  main: card(
    kind === 'machine' ? 'Console' : 'Logs',
    await logView(page, { name, lines: `${PAST_LINES}` }, true),
    kind === 'machine'
      ? 'Since it last started.'
      : "The output of deploys and processes. Build logs are on each release's page.",
  ),
});

export const terminalTab: ProjectTab = async ({ url }, { name, kind }) => {
  const usesSession = url.searchParams.has('session');
  const toggleLink = html`<a href="${projectPath(name, 'terminal')}${!usesSession && '?session'}">${usesSession ? 'Use a plain shell' : 'Use a session that outlives this page'}</a>`;
  return {
    assets: ['xterm.css', 'terminal.js'],
    libraries: ['xterm.js', 'xterm-fit.js'],
    policy: INLINE_STYLES,
    main: html`<section class="card" aria-label="Terminal">
<div class="screen" data-socket="${projectPath(name, 'terminal/socket')}${usesSession ? '?session' : '?'}"></div>
<div class="buttons keys" role="group" aria-label="Keys"></div>
<div class="buttons"><span role="status"><noscript>A terminal needs scripts.</noscript></span><button class="primary again" hidden>Connect again</button></div>
<p class="quiet">Shift+Esc moves the keyboard out of the terminal. ${kind === 'machine' ? toggleLink : 'What you change outside /data is lost at the next deploy.'}</p></section>`,
  };
};
