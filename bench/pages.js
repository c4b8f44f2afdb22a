import { randomBytes } from 'node:crypto';
import { must } from '../test/support/run.js';
import { PROGRAM, startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { interleaved, ON_SERVER_CORE, row, timed, whole, wrk } from './support.js';

/** The difference is small, so there are many short rounds. */
const ROUNDS = 41;
const FROM_A_BROWSER = [
  'User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36',
  'Referer: https://news.example.com/item',
];

/** What counting visits costs a page, and what a table's size costs its first rows. */
export async function* pages(scope) {
  const berth = await startServer(scope, {}, { command: [...ON_SERVER_CORE, process.execPath, PROGRAM, 'serve'] });
  const user = await createUser(berth, 'bench');
  const files = { 'index.html': randomBytes(7500).toString('base64') };
  for (const name of ['on', 'off'])
    await user.site(name, files).then(() => must(user.ssh(`set ${name} stats=${name}`)));
  const load = (name) => () => wrk(`http://127.0.0.1:${berth.ports.http}/`, `${name}.localhost`, 1, [], FROM_A_BROWSER);
  const rate = await interleaved(ROUNDS, { on: load('on'), off: load('off') });
  if ((await user.json('stats on')).views < (rate.on * ROUNDS) / 2) throw new Error('The visits were not counted.');
  const figures = `${whole(rate.on)} and ${whole(rate.off)} requests/s`;
  yield row('10 KB page with visit counts on, against off', figures, rate.on / rate.off, ['>=', 0.95]);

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
