import { chmodSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch, until } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { fetchBody, randomRequests, withSamples, wrk } from './load.js';
import { startNginx, startPinned } from './peers.js';
import { formatFigure, formatRow, interleaved } from './support.js';

export const MANUAL = '/usr/share/doc/python3.11/html';
const HOST = 'manual.localhost';
const GZIP = { 'accept-encoding': 'gzip' };

/** Measures requests for random pages of Python's manual. Both servers send files precompressed with gzip -9. */
export async function* manual(scope) {
  const berth = await startPinned(scope);
  const site = await (await createUser(berth, 'bench')).repository('manual', { 'index.html': '' });
  const root = scratch();
  chmodSync(root, 0o755);
  const script = 'cp -rL "$0/." "$1"; cp -rL "$0/." "$2"; find "$2" -name "*.html" -exec gzip -9kf {} +';
  await must(run('sh', ['-ec', script, MANUAL, site.folder, root]));
  await must(site.deploy({}));
  const pages = readdirSync(root, { recursive: true }).filter((path) => path.endsWith('.html'));
  for (const page of pages) {
    const encoding = async () => (await berth.get('manual', `/${page}`, { headers: GZIP })).headers['content-encoding'];
    await until(encoding, `${page} to be compressed`, 600);
  }
  const requests = randomRequests(pages.map((page) => [HOST, `/${page}`]));
  await berth.stop();
  // Restart, so that no background compression runs during the measurement.
  await berth.start();

  const load =
    ({ http: port }) =>
    () => {
      const origin = `http://127.0.0.1:${port}`;
      return withSamples(wrk(origin, HOST, 3, { script: requests, headers: ['Accept-Encoding: gzip'] }), async () => {
        const page = pages[Math.floor(Math.random() * pages.length)];
        return (await fetchBody(`${origin}/${page}`, HOST, { headers: GZIP })).equals(readFileSync(join(root, page)));
      });
    };
  const rate = await interleaved(5, {
    berth: load(berth.ports),
    nginx: load(await startNginx(scope, `root ${root}; gzip_static on;`)),
  });
  const figures = `${formatFigure(rate.berth)} and ${formatFigure(rate.nginx)} requests/s`;
  yield formatRow("Random pages of Python's manual, compressed, against nginx", figures, rate.berth / rate.nginx, [
    '>=',
    0.8,
  ]);
}
