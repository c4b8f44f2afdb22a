// Compares this checkout with the released version, to catch a change that makes Berth slower.
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import { inside, startMachineServer } from '../test/support/machines.js';
import { buildRelease } from '../test/support/release.js';
import { must } from '../test/support/run.js';
import { PROGRAM, startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { fetchBody, ON_CLIENT_CORE, ON_SERVER_CORE, withSamples, wrk } from './load.js';
import { UPSTREAM_BODY, upstreamSource } from './proxy.js';
import { sitePages } from './push.js';
import { formatFigure, formatRow, summarize, timed } from './support.js';

const RELEASE = '6e009da';
const LOAD_ROUNDS = 31;
const LOAD_SECONDS = 1;
const PUSH_ROUNDS = 61;
const PUSH_FILES = 1000;
const PAGE = randomBytes(7500).toString('base64');

/** Starts one build of Berth on the server core, with a static site and a machine that answers HTTP. */
async function startUnderLoad(scope, program) {
  const command = [...ON_SERVER_CORE, process.execPath, program, 'serve'];
  const server = await startMachineServer(scope, { BERTH_RUNTIME: 'sandbox' }, { command });
  const user = await createUser(server, 'bench');
  await user.site('site', { 'index.html': PAGE });
  await must(user.ssh('', { input: 'new app\nshare public app\n' }));
  await inside(user, 'app').sh('cat > upstream.js', { input: upstreamSource(8080) });
  await inside(user, 'app').serve(`${ON_CLIENT_CORE.join(' ')} node upstream.js`);
  return (scheme, host, body) => () => {
    const url = `${scheme}://127.0.0.1:${server.ports[scheme]}/`;
    return withSamples(wrk(url, host, LOAD_SECONDS), async () => `${await fetchBody(url, host)}` === body);
  };
}

/** Starts one build of Berth with a site, and returns a function that times the push of one changed file. */
async function startForPushes(scope, program) {
  const server = await startServer(scope, {}, { command: [process.execPath, program, 'serve'] });
  const repository = await (await createUser(server, 'bench')).site('site', sitePages(PUSH_FILES));
  return async (round) => {
    await repository.commit({ 'index.html': `round ${round}` });
    const ms = await timed(() => must(repository.push()));
    if ((await server.text('site')) !== `round ${round}`) throw new Error('The push did not go live.');
    return ms;
  };
}

/**
 * Takes the two measurements back to back in each round, and swaps their order every round. The result's `ratio` is the
 * median of the rounds' own ratios. On a shared host, that is much steadier than the ratio of two medians.
 */
async function paired(rounds, measurements) {
  const samples = { current: [], other: [] };
  for (let round = 0; round < rounds; round++) {
    const order = round % 2 === 0 ? ['current', 'other'] : ['other', 'current'];
    for (const name of order) samples[name].push(await measurements[name](round));
  }
  const ratio = Number(summarize(samples.current.map((value, round) => value / samples.other[round])));
  const figures = [samples.current, samples.other].map((values) => formatFigure(summarize(values))).join(' and ');
  return { ratio, figures };
}

/** Measures static files, the proxy and a push, alternating between this checkout and another build's `program`. */
export async function* compareWith(scope, program, label) {
  const [current, other] = [await startUnderLoad(scope, PROGRAM), await startUnderLoad(scope, program)];
  for (const [title, host, body] of [
    ['10 KB file', 'site.localhost', PAGE],
    ['Proxy', 'app.localhost', UPSTREAM_BODY],
  ]) {
    for (const scheme of ['http', 'https']) {
      const loads = { current: current(scheme, host, body), other: other(scheme, host, body) };
      const { ratio, figures } = await paired(LOAD_ROUNDS, loads);
      const rowTitle = `${title} over ${scheme.toUpperCase()}, against ${label}`;
      yield formatRow(rowTitle, `${figures} requests/s`, ratio, ['>=', 0.91]);
    }
  }

  const pushes = { current: await startForPushes(scope, PROGRAM), other: await startForPushes(scope, program) };
  const { ratio, figures } = await paired(PUSH_ROUNDS, pushes);
  yield formatRow(`One-file push, against ${label}`, `${figures} ms`, ratio, ['<=', 1.1]);
}

export async function* released(scope) {
  yield* compareWith(scope, join(await buildRelease(RELEASE), 'dist/cli/main.js'), RELEASE);
}
