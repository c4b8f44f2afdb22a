/** The logs and terminal tabs, which keep a connection open. */
import type { LogLine } from '../../apps/logs.js';
import { logText } from '../../commands/logs-command.js';
import { type Html, html } from '../../lib/html.js';
import { INLINE_STYLES } from '../../pages/page.js';
import type { Desk } from '../desk.js';
import { card, pathOf } from '../parts.js';
import type { Tab } from './project.js';

const PAST_LINES = 500;

/** Renders the log lines so far. With `follow`, the page's script streams new ones. */
export async function logView(desk: Desk, { name, ...which }: Record<string, string>, follow: boolean): Promise<Html> {
  const lines = await desk.ask<LogLine[]>('logs', { name, ...which });
  const stream = follow && `${pathOf(name ?? '', 'logs/stream')}?${new URLSearchParams(which)}`;
  return html`<pre class="log" tabindex="0" role="log" aria-label="Log" aria-live="off" data-stream="${stream}">${lines.map((line) => `${logText(line)}\n`)}</pre>
<p class="quiet log-state" role="status"></p>`;
}

export const logsTab: Tab = async (desk, { name, kind }) => ({
  assets: ['logs.js'],
  main: card(
    kind === 'machine' ? 'Console' : 'Logs',
    await logView(desk, { name, lines: `${PAST_LINES}` }, true),
    kind === 'machine'
      ? 'Since it last started.'
      : "The output of deploys and processes. Build logs are on each release's page.",
  ),
});

export const terminalTab: Tab = async ({ url }, { name, kind }) => {
  const lasting = url.searchParams.has('session');
  const other = html`<a href="${pathOf(name, 'terminal')}${!lasting && '?session'}">${lasting ? 'Use a plain shell' : 'Use a session that outlives this page'}</a>`;
  return {
    assets: ['xterm.css', 'terminal.js'],
    libraries: ['xterm.js', 'xterm-fit.js'],
    policy: INLINE_STYLES,
    main: html`<section class="card" aria-label="Terminal">
<div class="screen" data-socket="${pathOf(name, 'terminal/socket')}${lasting ? '?session' : '?'}"></div>
<div class="buttons keys" role="group" aria-label="Keys"></div>
<div class="buttons"><span role="status"><noscript>A terminal needs scripts.</noscript></span><button class="primary again" hidden>Connect again</button></div>
<p class="quiet">Shift+Esc moves the keyboard out of the terminal. ${kind === 'machine' ? other : 'What you change outside /data is lost at the next deploy.'}</p></section>`,
  };
};
