import { setTimeout as sleep } from 'node:timers/promises';
import { json, startAppServer, untilBorrowed } from '../test/support/apps.js';
import { inside } from '../test/support/machines.js';
import { startRegistry } from '../test/support/registry.js';
import { must, run, scratch, until, writeFiles } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { formatFigure, formatRow, interleaved, timed } from './support.js';

const ROUNDS = 7;
const ALLOWED_MS = 1000;

const PROJECT = {
  'package.json': json({
    name: 'app',
    scripts: { build: 'node build.js', start: 'node server.js' },
    dependencies: { express: '*' },
  }),
  'build.js': "require('fs').copyFileSync('version', 'built')",
  'server.js':
    "require('express')().get('/', (_, response) => response.send(require('fs').readFileSync('built'))).listen(process.env.PORT)",
  version: 'first',
};

/**
 * Returns a script that prints the milliseconds from the start of `steps` to the app's first response. It polls with
 * bash's /dev/tcp, so that polling starts no processes.
 */
const manualDeployScript = (steps) => `cd /hand; began=$(date +%s%N); ${steps}
  setsid npm start >/dev/null 2>&1 </dev/null &
  until exec 3<>/dev/tcp/127.0.0.1/$PORT; do sleep 0.005; done 2>/dev/null
  printf 'GET / HTTP/1.0\\r\\n\\r\\n' >&3; read -r _ <&3
  echo $((($(date +%s%N) - began) / 1000000)); kill -KILL -- -$!`;

export async function* apps(scope) {
  const registry = await startRegistry(scope);
  const server = await startAppServer(scope, { BERTH_MIRROR_NPM: registry.url() });
  const user = await createUser(server, 'bench');
  await must(user.ssh('new hand --cpus 2'));
  const machine = inside(user, 'hand');
  const input = (await run('tar', ['-c', '-C', writeFiles(scratch(), PROJECT), '.'])).bytes;
  const quiet = '--no-audit --no-fund --no-update-notifier';
  const lock = await machine.sh(
    `mkdir /hand; cd /hand; tar -x --no-same-owner; npm install ${quiet} --omit-lockfile-registry-resolved >&2; cat package-lock.json`,
    { input },
  );
  const files = { ...PROJECT, 'package-lock.json': lock };
  const cachedSite = await user.site('kept', files);

  async function push(name, repository, version) {
    await repository.commit({ version });
    await untilBorrowed(server, 1);
    const elapsed = await timed(() => must(repository.push()));
    if ((await server.text(name)) !== version) throw new Error('The push was not live when it returned.');
    return elapsed;
  }
  const timeManualDeploy = (prepare, steps) => async () => {
    await untilBorrowed(server, 1);
    await machine.sh(prepare);
    return Number(await machine.sh(manualDeployScript(steps)));
  };
  const ms = await interleaved(ROUNDS, {
    hand: timeManualDeploy('rm -rf /hand/node_modules ~/.npm', `npm ci ${quiet} >&2 && npm run build >&2`),
    async cold(round) {
      const elapsed = await push(`cold-${round}`, await user.repository(`cold-${round}`, files), `cold ${round}`);
      await must(user.ssh(`rm cold-${round} --yes`));
      return elapsed;
    },
    cached: (round) => push('kept', cachedSite, `cached ${round}`),
  });
  const overheadMs = ms.cold - ms.hand;
  const verdict = `at most 1 s more: ${overheadMs <= ALLOWED_MS ? 'met' : 'MISSED'}, with ${formatFigure(overheadMs)} ms`;
  yield formatRow(
    'First push of a Node app, against its install, build and start by hand',
    `${formatFigure(ms.cold)} and ${formatFigure(ms.hand)} ms`,
    ms.cold / ms.hand,
  ).replace(/ \|$/, `${verdict} |`);
  yield formatRow(
    'A push with its packages cached, against the first',
    `${formatFigure(ms.cached)} and ${formatFigure(ms.cold)} ms`,
    ms.cached / ms.cold,
  );

  await must(user.ssh('set kept sleep=1s'));
  const wakeMs = await interleaved(ROUNDS, {
    own: timeManualDeploy('true', ''),
    async woken() {
      await until(async () => (await sleep(500, user.json('show kept'))).state === 'sleeping');
      return timed(async () => {
        if (!(await server.text('kept')).startsWith('cached')) throw new Error('The request that woke it failed.');
      });
    },
  });
  yield formatRow(
    "A request to a sleeping app, against the app's own start",
    `${formatFigure(wakeMs.woken)} and ${formatFigure(wakeMs.own)} ms`,
    wakeMs.woken / wakeMs.own,
  );
}
