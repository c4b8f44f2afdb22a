import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { must, ROOT, run, scratch, start, until } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { interleaved, memoryOf, row, timed, whole } from './support.js';

/** Long enough for V8 to give back what start-up needed. */
const IDLE_MS = 40_000;
const BARE = "require('https'); require('http').createServer().listen(0, '127.0.0.1', () => console.log('up'))";

const megabytesIn = async (...paths) => Number(/(\d+)\ttotal/.exec(await must(run('du', ['-cbs', ...paths])))[1]) / 1e6;

/** What it costs to have Berth at all, beside a Node server that does nothing. */
export async function* footprint(scope) {
  const berth = await startServer(scope);
  let bare;
  scope.teardown(() => bare.child.kill() && bare.done);
  const ms = await interleaved(7, {
    berth: () => berth.stop().then(() => timed(berth.start)),
    bare() {
      bare?.child.kill();
      bare = start(process.execPath, ['-e', BARE]);
      return timed(() => until(bare.stdout));
    },
  });
  yield row(
    'Start-up with its Postgres, against a bare Node server',
    `${whole(ms.berth)} and ${whole(ms.bare)} ms`,
    ms.berth / ms.bare,
  );

  await sleep(IDLE_MS);
  const [own, least] = [berth.pid, bare.child.pid].map((pid) => memoryOf(pid));
  yield row('Idle memory without Postgres, against the same', `${whole(own)} and ${whole(least)} MB`, own / least);

  const folder = scratch();
  for (const file of ['package.json', 'package-lock.json']) copyFileSync(join(ROOT, file), join(folder, file));
  await must(
    run('npm', ['ci', '--omit=dev', '--ignore-scripts', '--prefer-offline'], { cwd: folder, env: process.env }),
  );
  const installed = await megabytesIn(join(folder, 'node_modules'), join(ROOT, 'dist'), join(ROOT, 'templates'));
  const node = await megabytesIn('-L', process.execPath);
  yield row("Installed size, against Node's", `${whole(installed)} and ${whole(node)} MB`, installed / node);
}
