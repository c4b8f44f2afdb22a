/** Streams a log into the page. The view stays scrolled to the bottom unless the reader has scrolled up. */
import { find } from './dom.js';
import { escapeInvisible } from './escape-invisible.js';

const MAX_LINES = 20_000;
const DRAW_MS = 50;

const [log, statusLine] = [find('.log'), find('.log-state')];
const pendingLines: string[] = [];
/** Set when a connection opens. The server then resends the latest lines, so the old ones must be cleared. */
let shouldClear = false;

function draw(): void {
  const atEnd = log.scrollHeight - log.scrollTop - log.clientHeight < 40;
  if (shouldClear) log.replaceChildren();
  shouldClear = false;
  log.append(...pendingLines.splice(0).slice(-MAX_LINES));
  for (let surplus = log.childNodes.length - MAX_LINES; surplus > 0; surplus--) log.firstChild?.remove();
  if (atEnd) log.scrollTop = log.scrollHeight;
}

function follow(url: string): void {
  const source = new EventSource(url);
  source.addEventListener('open', () => {
    shouldClear = true;
    statusLine.textContent = 'New lines appear as they come.';
  });
  source.addEventListener('message', ({ data }) => {
    if (pendingLines.push(`${escapeInvisible(JSON.parse(data))}\n`) === 1) setTimeout(draw, DRAW_MS);
  });
  source.addEventListener('end', ({ data }) => {
    source.close();
    statusLine.textContent = `${JSON.parse(data)} Reload the page to reconnect.`;
  });
  source.addEventListener('error', () => {
    const gaveUp = source.readyState === EventSource.CLOSED;
    statusLine.textContent = `The connection was lost. ${gaveUp ? 'Reload the page.' : 'Trying again…'}`;
  });
}

log.scrollTop = log.scrollHeight;
if (log.dataset.stream) follow(log.dataset.stream);
