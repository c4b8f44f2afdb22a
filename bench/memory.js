import { join } from 'node:path';
import { must, run } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { growth, row, whole } from './support.js';

const FILE_BYTES = 500e6;
const ALLOWED_MB = 50;

export async function* largeFile(scope) {
  const berth = await startServer(scope);
  const user = await createUser(berth, 'bench');
  const site = await user.site('large', { 'index.html': 'x' });
  await must(run('sh', ['-c', `head -c ${FILE_BYTES} /dev/urandom > large.bin`], { cwd: site.folder }));
  await must(site.git('config', 'core.compression', '0'));
  await must(site.git('config', 'core.bigFileThreshold', '1m'));
  await site.commit({});
  const pushing = await growth(berth.pid, () => must(site.push()));
  yield row(
    `Memory added by pushing a 500 MB file, against ${ALLOWED_MB} MB`,
    `${whole(pushing)} MB`,
    pushing / ALLOWED_MB,
  );

  // A fresh process, so that serving cannot hide in memory that the push left allocated.
  await berth.stop();
  await berth.start();
  await berth.get('large');
  const serving = await growth(berth.pid, async () => {
    for (const protocol of ['--http1.1', '--http2']) {
      const options = [
        '-sSf',
        protocol,
        '--cacert',
        join(berth.data, 'ca.pem'),
        '-o',
        '/dev/null',
        '-w',
        '%{size_download}',
      ];
      const size = await must(run('curl', [...options, `https://large.localhost:${berth.ports.https}/large.bin`]));
      if (Number(size) !== FILE_BYTES) throw new Error(`Only ${size} bytes came back.`);
    }
  });
  yield row(`Memory added by serving it, against ${ALLOWED_MB} MB`, `${whole(serving)} MB`, serving / ALLOWED_MB, [
    '<=',
    1,
  ]);
}
