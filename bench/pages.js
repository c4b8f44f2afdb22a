import { randomBytes } from 'node:crypto';
import { must } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { wrk } from './load.js';
import { startPinned } from './peers.js';
import { formatFigure, formatRow, interleaved, timed } from './support.js';

const ROUNDS = 12;
const SECONDS = 3;
const BROWSER_HEADERS = [
  'User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  'Referer: https://news.example.com/item',
];

async function startSite(scope) {
  const berth = await startPinned(scope);
  const user = await createUser(berth, 'bench');
  await user.site('site', { 'index.html': randomBytes(7500).toString('base64') });
  const load = () =>
    wrk(`http://127.0.0.1:${berth.ports.http}/`, 'site.localhost', SECONDS, { headers: BROWSER_HEADERS });
  return { berth, user, load };
}

/**
 * Measures the cost of visit counting. A shared host's speed drifts by more than that cost, so two servers run on one
 * core at the same time, and swap roles each round.
 */
async function measureVisitCounting(sites) {
  await Promise.all(sites.map(({ load }) => load()));
  const pairs = [];
  for (let round = 0; round < ROUNDS; round++) {
    const [on, off] = round % 2 ? sites : sites.toReversed();
    await Promise.all([must(on.user.ssh('set site stats=on')), must(off.user.ssh('set site stats=off'))]);
    pairs.push(await Promise.all([on.load(), off.load()]));
  }
  const [on, off] = [0, 1].map((side) => pairs.reduce((sum, pair) => sum + pair[side], 0) / ROUNDS);
  const { views } = await sites[0].user.json('stats site');
  if (views < (on * SECONDS * ROUNDS) / 4) throw new Error('The visits were not counted.');
  return formatRow(
    '10 KB page with visit counts on, against off',
    `${formatFigure(on)} and ${formatFigure(off)} requests/s`,
    on / off,
    ['>=', 0.95],
  );
}

/** Measures how visit counting affects throughput, and how a CSV file's size affects its first view. */
export async function* pages(scope) {
  const sites = [await startSite(scope), await startSite(scope)];
  yield await measureVisitCounting(sites);

  const [{ berth, user }] = sites;
  const firstRows = (lines) => async (round) => {
    const input = `n,round ${round},text\n${'12345,6.78,"some words, and a few more of them"\n'.repeat(lines)}`;
    await must(user.ssh('deploy table - --as table.csv', { input }));
    return timed(async () => {
      if (!(await berth.text('table', '/table.csv?embed=1')).includes(`round ${round}`))
        throw new Error('No table came.');
    });
  };
  const ms = await interleaved(5, { large: firstRows(1_050_000), small: firstRows(21_000) });
  yield formatRow(
    'First view of a 50 MB CSV, against a 1 MB one',
    `${formatFigure(ms.large)} and ${formatFigure(ms.small)} ms`,
    ms.large / ms.small,
  );
}
