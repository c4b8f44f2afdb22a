import { randomBytes } from 'node:crypto';
import { chmodSync } from 'node:fs';
import { scratch, writeFiles } from '../test/support/run.js';
import { PROGRAM, startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { startCaddy, startNginx } from './peers.js';
import { interleaved, ON_SERVER_CORE, row, whole, wrk } from './support.js';

const ROUNDS = 5;
const SECONDS = 3;

/** One 10 KB file, uncompressed, over keep-alive HTTP/1.1. */
export async function* staticFile(scope) {
  const files = { 'index.html': 'x', 'page.html': randomBytes(7500).toString('base64') };
  const root = writeFiles(scratch(), files);
  chmodSync(root, 0o755);
  const berth = await startServer(scope, {}, { command: [...ON_SERVER_CORE, process.execPath, PROGRAM, 'serve'] });
  await (await createUser(berth, 'bench')).site('site', files);
  const ports = {
    berth: berth.ports,
    caddy: await startCaddy(scope, `root * ${root}\nfile_server`),
    nginx: await startNginx(scope, `root ${root};`),
  };

  for (const scheme of ['https', 'http']) {
    const load = (name) => () =>
      wrk(`${scheme}://127.0.0.1:${ports[name][scheme]}/page.html`, 'site.localhost', SECONDS);
    const rate = await interleaved(ROUNDS, { berth: load('berth'), caddy: load('caddy'), nginx: load('nginx') });
    const what = `10 KB file over ${scheme.toUpperCase()}`;
    yield row(
      `${what}, against Caddy`,
      `${whole(rate.berth)} and ${whole(rate.caddy)} requests/s`,
      rate.berth / rate.caddy,
      ['>=', 1.5],
    );
    yield row(
      `${what}, against nginx`,
      `${whole(rate.berth)} and ${whole(rate.nginx)} requests/s`,
      rate.berth / rate.nginx,
    );
  }
}
