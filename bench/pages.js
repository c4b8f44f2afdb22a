import { randomBytes } from 'node:crypto';
import { must } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { wrk } from './load.js';
import { startPinned } from './peers.js';
import { interleaved, row, timed, whole } from './support.js';

const ROUNDS = 12;
const SECONDS = 3;
const FROM_A_BROWSER = [
  'User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  'Referer: https://news.example.com/item',
];

async function startSite(scope) {
  const berth = await startPinned(scope);
  const user = await createUser(berth, 'bench');
  await user.site('site', { 'index.html': randomBytes(7500).toString('base64') });
  const load = () =>
    wrk(`http://127.0.0.1:${berth.ports.http}/`, 'site.localhost', SECONDS, { headers: FROM_A_BROWSER });
  return { berth, user, load };
}

/** A shared host's speed drifts by more than counting costs. So two servers share one core at once, and swap parts. */
async function counting(both) {
  await Promise.all(both.map(({ load }) => load()));
  const pairs = [];
  for (let round = 0; round < ROUNDS; round++) {
    const [on, off] = round % 2 ? both : both.toReversed();
    await Promise.all([must(on.user.ssh('set site stats=on')), must(off.user.ssh('set site stats=off'))]);
    pairs.push(await Promise.all([on.load(), off.load()]));
  }
  const [on, off] = [0, 1].map((side) => pairs.reduce((sum, pair) => sum + pair[side], 0) / ROUNDS);
  const { views } = await both[0].user.json('stats site');
  if (views < (on * SECONDS * ROUNDS) / 4) throw new Error('The visits were not counted.');
  return row('10 KB page with visit counts on, against off', `${whole(on)} and ${whole(off)} requests/s`, on / off, [
    '>=',
    0.95,
  ]);
}

/** What counting visits costs a page, and what a table's size costs its first rows. */
export async function* pages(scope) {
  const both = [await startSite(scope), await startSite(scope)];
  yield await counting(both);

  const [{ berth, user }] = both;
  const firstRows = (lines) => async (round) => {
    const input = `n,round ${round},text\n${'12345,6.78,"some words, and a few more of them"\n'.repeat(lines)}`;
    await must(user.ssh('deploy table - --as table.csv', { input }));
    return timed(async () => {
      if (!(await berth.text('table', '/table.csv?embed=1')).includes(`round ${round}`))
        throw new Error('No table came.');
    });
  };
  const ms = await interleaved(5, { large: firstRows(1_050_000), small: firstRows(21_000) });
  yield row(
    'First view of a 50 MB CSV, against a 1 MB one',
    `${whole(ms.large)} and ${whole(ms.small)} ms`,
    ms.large / ms.small,
  );
}
