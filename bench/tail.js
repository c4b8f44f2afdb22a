import { randomBytes } from 'node:crypto';
import { Agent } from 'node:http';
import { cpus } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { builtBy, startAppServer } from '../test/support/apps.js';
import { descendants, readIfThere } from '../test/support/machines.js';
import { must, run, start } from '../test/support/run.js';
import { createAdmin } from '../test/support/user.js';
import { firstToken, openProxy, startUpstream } from './llm.js';
import { ON_SERVER_CORE } from './load.js';
import { PINNED } from './peers.js';
import { pagesOf } from './push.js';
import { interleaved, row, whole } from './support.js';

const STREAMS = 100;
const WARM_UP_MS = 3000;
const BUSY = 'const end = Date.now() + 60_000; while (Date.now() < end);';

/** One request every 5 ms, from a process that does nothing else. A request that has to wait for the last counts that wait. */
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

/** In milliseconds. */
async function p99During(server, length, work) {
  const probe = start(process.execPath, ['-e', PROBE, `${server.ports.http}`, `${length}`], { input: null });
  await sleep(700);
  await work().finally(() => probe.child.stdin.end());
  return Number(await must(probe.done));
}

/** How many processes other than the server's own want its core now. */
function rivals(server) {
  const fields = (pid) => readIfThere(`/proc/${pid}/stat`).replace(/.*\) /s, '').split(' ');
  return descendants(server.pid).filter((pid) => fields(pid)[0] === 'R').length;
}

/** The mean of that, while `work` runs. */
async function demandDuring(server, work) {
  const counts = [];
  const timer = setInterval(() => counts.push(rivals(server)), 200);
  await work().finally(() => clearInterval(timer));
  return counts.reduce((sum, count) => sum + count, 0) / counts.length;
}

/** Whether the server's own work delays visitors more than any other use of the same cores would. */
async function compare(scope, what, settings) {
  const upstream = await startUpstream(scope);
  const server = await startAppServer(scope, { ...upstream.settings, ...settings }, { ...PINNED, detached: true });
  const user = await createAdmin(server);
  const page = randomBytes(7500).toString('base64');
  await user.site('site', { 'index.html': page });
  const agent = new Agent({ keepAlive: true });
  scope.teardown(() => agent.destroy());
  const proxied = { ...(await openProxy(server, user)), agent };
  const built = await user.site(
    'built',
    builtBy(`node -e '${BUSY.replace('60_000', '3000')}'; mkdir -p dist; echo x >dist/index.html`),
  );
  let last = { ms: 0, demand: 0 };

  async function own(round) {
    const large = await user.repository(`large-${round}`, pagesOf(10_000, round));
    await built.commit({ round: `${round}` });
    let streaming = true;
    async function stream(_, number) {
      await sleep(number * 5);
      while (streaming)
        await (await firstToken(proxied, { wait: 100, words: Array(100).fill('word '), gap: 50 })).ended;
    }
    async function work() {
      const began = Date.now();
      const demand = await demandDuring(server, () => Promise.all([must(large.push()), must(built.push())]));
      last = { demand, ms: Date.now() - began };
    }
    const streams = Array.from({ length: STREAMS }, stream);
    // The server has only just started, and its code is not compiled yet.
    await sleep(WARM_UP_MS);
    const p99 = await p99During(server, page.length, work).finally(() => {
      streaming = false;
    });
    await Promise.all(streams);
    // What is left to compress would go on into the next round.
    await server.stop();
    await server.start();
    proxied.url = proxied.url.replace(/:\d+/, `:${server.ports.http}`);
    return p99;
  }

  const others = () =>
    p99During(server, page.length, async () => {
      const hogs = Array.from({ length: Math.max(1, Math.round(last.demand)) }, () =>
        start(ON_SERVER_CORE[0], [...ON_SERVER_CORE.slice(1), process.execPath, '-e', BUSY], { detached: true }),
      );
      await sleep(last.ms);
      await Promise.all(hogs.map(({ child, done }) => child.kill() && done));
    });

  const p99 = await interleaved(3, { own, others });
  await server.stop();
  return row(what, `${whole(p99.own, 1)} and ${whole(p99.others, 1)} ms`, p99.own / p99.others, ['<=', 2]);
}

export async function* tail(scope) {
  // This process makes the load, and what it starts stays on its core, unless told otherwise.
  const pin = (cores) => must(run('taskset', ['-apc', cores, `${process.pid}`]));
  await pin('1');
  scope.teardown(() => pin(`0-${cpus().length - 1}`));
  yield compare(scope, "p99 under a push, a build and 100 LLM streams, against under others' load", {});
  yield compare(scope, 'The same p99 with one worker', { BERTH_WORKERS: '1' });
}
