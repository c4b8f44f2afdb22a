import { setTimeout as sleep } from 'node:timers/promises';
import { apiAs } from '../test/support/api.js';
import { must, run } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { randomRequests, wrk } from './load.js';
import { interleaved, memoryOf, row, timed, whole } from './support.js';

const SITES_AN_ACCOUNT = 10;
const SIZES = { large: 10_000, small: 1000 };

const pageOf = (number) => `<p>Site ${number}</p>\n`.repeat(120);

/** Through the real doors: a key and a token for each account, and a publish for each site. */
async function fill(server, sites) {
  let next = 0;
  async function work() {
    while (next < sites) {
      const first = next;
      next += SITES_AN_ACCOUNT;
      const api = await apiAs(server, await createUser(server, 'git'));
      for (let number = first; number < first + SITES_AN_ACCOUNT; number++)
        await api.must(`PUT /sites/site-${number}`, { files: { 'index.html': pageOf(number) } });
    }
  }
  await Promise.all(Array.from({ length: 4 }, work));
  if ((await server.text(`site-${sites - 1}`)) !== pageOf(sites - 1)) throw new Error('The last site is not served.');
}

const randomSites = (count) =>
  randomRequests(Array.from({ length: count }, (_, number) => [`site-${number}.localhost`, '/']));

/** Two servers, one with ten times the sites and accounts of the other. */
export async function* scale(scope) {
  const servers = {};
  for (const [name, sites] of Object.entries(SIZES)) {
    const server = await startServer(scope);
    await fill(server, sites);
    servers[name] = server;
  }
  const each = (rounds, measure) =>
    interleaved(
      rounds,
      Object.fromEntries(
        Object.entries(servers).map(([name, server]) => [name, (round) => measure(server, name, round)]),
      ),
    );
  const against = (what, { large, small }, unit, most) =>
    row(`${what} with 10,000 sites, against 1,000`, `${whole(large)} and ${whole(small)} ${unit}`, large / small, [
      '<=',
      most,
    ]);

  yield against('Start-up', await each(5, (server) => server.stop().then(() => timed(server.start))), 'ms', 10);

  const users = { large: await createUser(servers.large, 'bench'), small: await createUser(servers.small, 'bench') };
  const sites = {};
  for (const [name, user] of Object.entries(users)) sites[name] = await user.site('pushed', { 'index.html': '' });
  const pushing = await each(21, async (server, name, round) => {
    await sites[name].commit({ 'index.html': `${round}` });
    const took = await timed(() => must(sites[name].push()));
    if ((await server.text('pushed')) !== `${round}`) throw new Error('The push was not live when it returned.');
    return took;
  });
  yield against('A push', pushing, 'ms', 1.2);

  for (const { pid } of Object.values(servers)) await must(run('taskset', ['-a', '-p', '-c', '0', `${pid}`]));
  for (const [what, among] of [
    ['A request to any of 1,000 sites', () => SIZES.small],
    ['A request to any site', (name) => SIZES[name]],
  ]) {
    const load = (server, name) =>
      wrk(`http://127.0.0.1:${server.ports.http}/`, 'localhost', 3, { script: randomSites(among(name)) });
    await each(2, load);
    yield against(what, await each(5, async (...args) => 1e9 / (await load(...args))), 'ns', 1.2);
  }
  await sleep(1000);
  yield against('Memory', await each(1, ({ pid }) => memoryOf(pid)), 'MB', 10);
}
