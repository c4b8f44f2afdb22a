import { setTimeout as sleep } from 'node:timers/promises';
import { apiAs } from '../test/support/api.js';
import { must, run } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { randomRequests, wrk } from './load.js';
import { formatFigure, formatRow, interleaved, memoryOf, timed } from './support.js';

const SITES_PER_ACCOUNT = 10;
const SIZES = { large: 10_000, small: 1000 };

const pageOf = (number) => `<p>Site ${number}</p>\n`.repeat(120);

/** Creates sites through the public interfaces: a key and a token for each account, and a publish for each site. */
async function createSites(server, sites) {
  let next = 0;
  async function work() {
    while (next < sites) {
      const first = next;
      next += SITES_PER_ACCOUNT;
      const api = await apiAs(server, await createUser(server, 'git'));
      for (let number = first; number < first + SITES_PER_ACCOUNT; number++)
        await api.must(`PUT /sites/site-${number}`, { files: { 'index.html': pageOf(number) } });
    }
  }
  await Promise.all(Array.from({ length: 4 }, work));
  if ((await server.text(`site-${sites - 1}`)) !== pageOf(sites - 1)) throw new Error('The last site is not served.');
}

const randomSites = (count) =>
  randomRequests(Array.from({ length: count }, (_, number) => [`site-${number}.localhost`, '/']));

/** Compares two servers, one with ten times as many sites and accounts as the other. */
export async function* scale(scope) {
  const servers = {};
  for (const [name, sites] of Object.entries(SIZES)) {
    const server = await startServer(scope);
    await createSites(server, sites);
    servers[name] = server;
  }
  const measureBoth = (rounds, measure) =>
    interleaved(
      rounds,
      Object.fromEntries(
        Object.entries(servers).map(([name, server]) => [name, (round) => measure(server, name, round)]),
      ),
    );
  const comparisonRow = (title, { large, small }, unit, maxRatio) =>
    formatRow(
      `${title} with 10,000 sites, against 1,000`,
      `${formatFigure(large)} and ${formatFigure(small)} ${unit}`,
      large / small,
      ['<=', maxRatio],
    );

  yield comparisonRow(
    'Start-up',
    await measureBoth(5, (server) => server.stop().then(() => timed(server.start))),
    'ms',
    10,
  );

  const users = { large: await createUser(servers.large, 'bench'), small: await createUser(servers.small, 'bench') };
  const sites = {};
  for (const [name, user] of Object.entries(users)) sites[name] = await user.site('pushed', { 'index.html': '' });
  const pushMs = await measureBoth(21, async (server, name, round) => {
    await sites[name].commit({ 'index.html': `${round}` });
    const elapsed = await timed(() => must(sites[name].push()));
    if ((await server.text('pushed')) !== `${round}`) throw new Error('The push was not live when it returned.');
    return elapsed;
  });
  yield comparisonRow('A push', pushMs, 'ms', 1.2);

  for (const { pid } of Object.values(servers)) await must(run('taskset', ['-a', '-p', '-c', '0', `${pid}`]));
  for (const [title, siteCount] of [
    ['A request to any of 1,000 sites', () => SIZES.small],
    ['A request to any site', (name) => SIZES[name]],
  ]) {
    const load = (server, name) =>
      wrk(`http://127.0.0.1:${server.ports.http}/`, 'localhost', 3, { script: randomSites(siteCount(name)) });
    await measureBoth(2, load);
    yield comparisonRow(title, await measureBoth(5, async (...args) => 1e9 / (await load(...args))), 'ns', 1.2);
  }
  await sleep(1000);
  yield comparisonRow('Memory', await measureBoth(1, ({ pid }) => memoryOf(pid)), 'MB', 10);
}
