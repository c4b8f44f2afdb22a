import { randomBytes } from 'node:crypto';
import { Agent } from 'node:http';
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { builtBy, startAppServer } from '../test/support/apps.js';
import { descendants, readIfThere } from '../test/support/processes.js';
import { must, run, start } from '../test/support/run.js';
import { createAdmin } from '../test/support/user.js';
import { firstToken, setUpProxy, startUpstream } from './llm.js';
import { ON_SERVER_CORE } from './load.js';
import { PINNED } from './peers.js';
import { sitePages } from './push.js';
import { formatFigure, formatRow, interleaved } from './support.js';

const STREAMS = 100;
const WARM_UP_MS = 3000;
const BUSY_LOOP = 'const end = Date.now() + 60_000; while (Date.now() < end);';

/**
 * A script that sends a request every 5 ms and prints the p99 latency. It does not wait for earlier responses, so
 * queueing time counts.
 */
const PROBE = `
  const [port, length] = process.argv.slice(1).map(Number);
  const agent = new (require('http').Agent)({ keepAlive: true });
  const times = [];
  const timer = setInterval(() => {
    const began = performance.now();
    require('http').get({ host: '127.0.0.1', port, agent, headers: { host: 'site.localhost' } }, async (response) => {
      if (response.statusCode !== 200 || Buffer.concat(await response.toArray()).length !== length) process.exit(1);
      times.push(performance.now() - began);
    });
  }, 5);
  process.stdin.resume().on('end', () => {
    const steady = times.slice(100).sort((a, b) => a - b);
    console.log(steady[Math.floor(steady.length * 0.99)]);
    process.exit();
  });`;

/** Resolves to the p99 latency while `work` runs, in milliseconds. */
async function p99During(server, length, work) {
  const probe = start(process.execPath, ['-e', PROBE, `${server.ports.http}`, `${length}`], { input: null });
  await sleep(700);
  await work().finally(() => probe.child.stdin.end());
  return Number(await must(probe.done));
}

/** Counts the server's descendant processes that are runnable now, and so compete for its core. */
function countCompetingProcesses(server) {
  const fields = (pid) => readIfThere(`/proc/${pid}/stat`).replace(/.*\) /s, '').split(' ');
  return descendants(server.pid).filter((pid) => fields(pid)[0] === 'R').length;
}

/** Resolves to the mean number of competing processes while `work` runs. */
async function competitionDuring(server, work) {
  const counts = [];
  const timer = setInterval(() => counts.push(countCompetingProcesses(server)), 200);
  await work().finally(() => clearInterval(timer));
  return counts.reduce((sum, count) => sum + count, 0) / counts.length;
}

/**
 * Compares visitors' latency under the server's own work with their latency under equal CPU load from other processes.
 */
async function compare(scope, title, settings) {
  const upstream = await startUpstream(scope);
  const server = await startAppServer(scope, { ...upstream.settings, ...settings }, { ...PINNED, detached: true });
  const user = await createAdmin(server);
  const page = randomBytes(7500).toString('base64');
  await user.site('site', { 'index.html': page });
  const agent = new Agent({ keepAlive: true });
  scope.teardown(() => agent.destroy());
  const proxied = { ...(await setUpProxy(server, user)), agent };
  const built = await user.site(
    'built',
    builtBy(`node -e '${BUSY_LOOP.replace('60_000', '3000')}'; mkdir -p dist; echo x >dist/index.html`),
  );
  let lastRound = { ms: 0, demand: 0 };

  async function underOwnWork(round) {
    const large = await user.repository(`large-${round}`, sitePages(10_000, round));
    await built.commit({ round: `${round}` });
    let streaming = true;
    async function stream(_, number) {
      await sleep(number * 5);
      while (streaming)
        await (await firstToken(proxied, { wait: 100, words: Array(100).fill('word '), gap: 50 })).ended;
    }
    async function work() {
      const startedAt = Date.now();
      const demand = await competitionDuring(server, () => Promise.all([must(large.push()), must(built.push())]));
      lastRound = { demand, ms: Date.now() - startedAt };
    }
    const streams = Array.from({ length: STREAMS }, stream);
    // The server has just started, so give the JIT compiler time to warm up.
    await sleep(WARM_UP_MS);
    const p99 = await p99During(server, page.length, work).finally(() => {
      streaming = false;
    });
    await Promise.all(streams);
    // Restart, so that background compression does not continue into the next round.
    await server.stop();
    await server.start();
    proxied.url = proxied.url.replace(/:\d+/, `:${server.ports.http}`);
    return p99;
  }

  const underOtherLoad = () =>
    p99During(server, page.length, async () => {
      const busyProcesses = Array.from({ length: Math.max(1, Math.round(lastRound.demand)) }, () =>
        start(ON_SERVER_CORE[0], [...ON_SERVER_CORE.slice(1), process.execPath, '-e', BUSY_LOOP], { detached: true }),
      );
      await sleep(lastRound.ms);
      await Promise.all(busyProcesses.map(({ child, done }) => child.kill() && done));
    });

  const p99 = await interleaved(3, { own: underOwnWork, others: underOtherLoad });
  await server.stop();
  return formatRow(title, `${formatFigure(p99.own, 1)} and ${formatFigure(p99.others, 1)} ms`, p99.own / p99.others, [
    '<=',
    2,
  ]);
}

export async function* tail(scope) {
  // Pin this process, which generates the load, to the clients' core. Its children inherit that unless they are pinned
  // too.
  const pin = (cores) => must(run('taskset', ['-apc', cores, `${process.pid}`]));
  await pin('1');
  scope.teardown(() => pin(`0-${cpus().length - 1}`));
  yield compare(scope, "p99 under a push, a build and 100 LLM streams, against under others' load", {});
  yield compare(scope, 'The same p99 with one worker', { BERTH_WORKERS: '1' });
}
