import { randomBytes } from 'node:crypto';
import { chmodSync } from 'node:fs';
import { scratch, writeFiles } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { fetchBody, h2load, handshakes, withSamples, wrk } from './load.js';
import { startBareNode, startCaddy, startNginx, startPinned } from './peers.js';
import { formatFigure, formatRow, interleaved } from './support.js';

const ROUNDS = 5;
const SECONDS = 3;
const HOST = 'site.localhost';

/**
 * Returns a benchmark that serves one uncompressed 10 KB file. `targets` maps peers to the minimum ratio of Berth's
 * rate to theirs.
 */
function smallFile(title, scheme, generator, targets) {
  return async function* (scope) {
    const files = { 'index.html': 'x', 'page.html': randomBytes(7500).toString('base64') };
    const root = writeFiles(scratch(), files);
    chmodSync(root, 0o755);
    const berth = await startPinned(scope);
    await (await createUser(berth, 'bench')).site('site', files);
    const load = (ports) => () => {
      const url = `${scheme}://127.0.0.1:${ports[scheme]}/page.html`;
      return withSamples(
        generator(url, HOST, SECONDS),
        async () => `${await fetchBody(url, HOST)}` === files['page.html'],
      );
    };
    const rate = await interleaved(ROUNDS, {
      berth: load(berth.ports),
      Caddy: load(await startCaddy(scope, `root * ${root}\nfile_server`)),
      nginx: load(await startNginx(scope, `root ${root};`)),
      'bare Node': load(await startBareNode(scope, `${root}/page.html`)),
    });
    for (const peer of ['nginx', 'Caddy', 'bare Node']) {
      const figures = `${formatFigure(rate.berth)} and ${formatFigure(rate[peer])} requests/s`;
      yield formatRow(
        `${title}, against ${peer}`,
        figures,
        rate.berth / rate[peer],
        targets[peer] && ['>=', targets[peer]],
      );
    }
  };
}

export const overHttp = smallFile('10 KB file over HTTP', 'http', wrk, { nginx: 0.8, Caddy: 2 });
export const overTls = smallFile('10 KB file over TLS', 'https', wrk, { Caddy: 1.2 });
export const overHttp2 = smallFile('10 KB file over HTTP/2', 'https', h2load, { Caddy: 1.2 });
export const newHandshakes = smallFile('New TLS handshakes', 'https', handshakes, { Caddy: 1 });
