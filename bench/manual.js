import { chmodSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch, until } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { fetchBody, randomRequests, withSamples, wrk } from './load.js';
import { startNginx, startPinned } from './peers.js';
import { interleaved, row, whole } from './support.js';

export const MANUAL = '/usr/share/doc/python3.11/html';
const HOST = 'manual.localhost';
const GZIP = { 'accept-encoding': 'gzip' };

/** Random pages of Python's manual. Both servers send copies made ahead with gzip -9. */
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
  // With nothing left to compress in the background.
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
  const figures = `${whole(rate.berth)} and ${whole(rate.nginx)} requests/s`;
  yield row("Random pages of Python's manual, compressed, against nginx", figures, rate.berth / rate.nginx, [
    '>=',
    0.8,
  ]);
}
