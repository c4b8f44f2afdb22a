import { chmodSync } from 'node:fs';
import { must, run } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { ON_CLIENT_CORE } from './load.js';
import { startNginx, startPinned } from './peers.js';
import { formatFigure, formatRow, interleaved, memoryGrowth } from './support.js';

const FILE_BYTES = 500e6;
const ALLOWED_MB = 50;

const curl = (url) => [...ON_CLIENT_CORE, 'curl', '-sSfk', '--http1.1', '-H', 'Host: large.localhost', url];

/** Resolves to the download speed, in MB per second. */
async function speedOf(url) {
  const [tool, ...args] = [...curl(url), '-o', '/dev/null', '-w', '%{size_download} %{speed_download}'];
  const [size, speed] = (await must(run(tool, args))).split(' ').map(Number);
  if (size !== FILE_BYTES) throw new Error(`Only ${size} bytes came back.`);
  return speed / 1e6;
}

export async function* download(scope) {
  const berth = await startPinned(scope);
  const site = await (await createUser(berth, 'bench')).site('large', { 'index.html': 'x' });
  await must(run('sh', ['-c', `head -c ${FILE_BYTES} /dev/urandom > large.bin`], { cwd: site.folder }));
  chmodSync(site.folder, 0o755);
  await must(site.git('config', 'core.compression', '0'));
  await must(site.git('config', 'core.bigFileThreshold', '1m'));
  await site.commit({});
  const memoryRow = (activity, mb, target) =>
    formatRow(
      `Memory added by ${activity}, against ${ALLOWED_MB} MB`,
      `${formatFigure(mb)} MB`,
      mb / ALLOWED_MB,
      target,
    );
  yield memoryRow('pushing a 500 MB file', await memoryGrowth(berth.pid, () => must(site.push())));

  // Restart, so that serving cannot reuse memory that the push left allocated.
  await berth.stop();
  await berth.start();
  await berth.get('large');
  const nginx = await startNginx(scope, `root ${site.folder};`);
  const rows = [];
  const servingMb = await memoryGrowth(berth.pid, async () => {
    for (const scheme of ['http', 'https']) {
      const [berthUrl, nginxUrl] = [berth.ports, nginx].map(
        (ports) => `${scheme}://127.0.0.1:${ports[scheme]}/large.bin`,
      );
      await must(run('sh', ['-c', '"$@" | cmp - large.bin', 'sh', ...curl(berthUrl)], { cwd: site.folder }));
      const speed = await interleaved(7, { berth: () => speedOf(berthUrl), nginx: () => speedOf(nginxUrl) });
      const figures = `${formatFigure(speed.berth)} and ${formatFigure(speed.nginx)} MB/s`;
      rows.push(
        formatRow(`500 MB download over ${scheme.toUpperCase()}, against nginx`, figures, speed.berth / speed.nginx, [
          '>=',
          0.6,
        ]),
      );
    }
  });
  yield* [...rows, memoryRow('serving it', servingMb, ['<=', 1])];
}
