import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { must, ROOT, run, scratch, start, until } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { formatFigure, formatRow, interleaved, memoryOf, timed } from './support.js';

/** Long enough for V8 to release the memory that start-up used. */
const IDLE_MS = 40_000;
const BARE_SERVER = "require('https'); require('http').createServer().listen(0, '127.0.0.1', () => console.log('up'))";

const megabytesIn = async (...paths) => Number(/(\d+)\ttotal/.exec(await must(run('du', ['-cbs', ...paths])))[1]) / 1e6;

/** Compares Berth's start-up time, idle memory and installed size with those of a minimal Node server. */
export async function* footprint(scope) {
  const berth = await startServer(scope);
  let bare;
  scope.teardown(() => bare.child.kill() && bare.done);
  const ms = await interleaved(7, {
    berth: () => berth.stop().then(() => timed(berth.start)),
    bare() {
      bare?.child.kill();
      bare = start(process.execPath, ['-e', BARE_SERVER]);
      return timed(() => until(bare.stdout));
    },
  });
  yield formatRow(
    'Start-up with its Postgres, against a bare Node server',
    `${formatFigure(ms.berth)} and ${formatFigure(ms.bare)} ms`,
    ms.berth / ms.bare,
  );

  await sleep(IDLE_MS);
  const [berthMb, bareMb] = [berth.pid, bare.child.pid].map((pid) => memoryOf(pid));
  yield formatRow(
    'Idle memory without Postgres, against the same',
    `${formatFigure(berthMb)} and ${formatFigure(bareMb)} MB`,
    berthMb / bareMb,
  );

  const folder = scratch();
  for (const file of ['package.json', 'package-lock.json']) copyFileSync(join(ROOT, file), join(folder, file));
  await must(
    run('npm', ['ci', '--omit=dev', '--ignore-scripts', '--prefer-offline'], { cwd: folder, env: process.env }),
  );
  const installed = await megabytesIn(join(folder, 'node_modules'), join(ROOT, 'dist'), join(ROOT, 'templates'));
  const node = await megabytesIn('-L', process.execPath);
  yield formatRow(
    "Installed size, against Node's",
    `${formatFigure(installed)} and ${formatFigure(node)} MB`,
    installed / node,
  );
}
