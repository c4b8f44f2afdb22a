import { inside, startMachineServer } from '../test/support/machines.js';
import { must } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { fetchBody, ON_CLIENT_CORE, withSamples, wrk } from './load.js';
import { PINNED, startCaddy, startNginx } from './peers.js';
import { formatFigure, formatRow, freePort, interleaved, startPeer } from './support.js';

const ROUNDS = 5;
const SECONDS = 3;
const HOST = 'app.localhost';
export const UPSTREAM_BODY = 'x'.repeat(1000);

/** Returns the source of a minimal upstream server, so that the benchmark measures the proxy. */
export const upstreamSource = (
  port,
) => `const answer = Buffer.from('HTTP/1.1 200 OK\\r\\nContent-Type: text/plain\\r\\nContent-Length: ${UPSTREAM_BODY.length}\\r\\n\\r\\n${UPSTREAM_BODY}');
require('net').createServer({ noDelay: true }, (socket) => socket.on('error', () => {}).on('data', () => socket.write(answer))).listen(${port}, '127.0.0.1');`;

/**
 * Measures proxying a 1 KB response from one process. That process runs in a sandbox for Berth, and on the host for its
 * peers.
 */
export async function* proxy(scope) {
  const berth = await startMachineServer(scope, { BERTH_RUNTIME: 'sandbox' }, PINNED);
  const user = await createUser(berth, 'bench');
  await must(user.ssh('', { input: 'new app\nshare public app\n' }));
  await inside(user, 'app').sh('cat > upstream.js', { input: upstreamSource(8080) });
  await inside(user, 'app').serve(`${ON_CLIENT_CORE.join(' ')} node upstream.js`);
  const port = await freePort();
  await startPeer(scope, port, [...ON_CLIENT_CORE, process.execPath, '-e', upstreamSource(port)]);
  const caddy = await startCaddy(
    scope,
    `reverse_proxy 127.0.0.1:${port} {\ntransport http {\nkeepalive_idle_conns_per_host 100\n}\n}`,
  );
  const nginx = await startNginx(
    scope,
    'location / { proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection ""; }',
    `upstream app { server 127.0.0.1:${port}; keepalive 100; keepalive_requests 1000000; }`,
  );

  for (const scheme of ['http', 'https']) {
    const load = (ports) => () => {
      const url = `${scheme}://127.0.0.1:${ports[scheme]}/`;
      return withSamples(wrk(url, HOST, SECONDS), async () => `${await fetchBody(url, HOST)}` === UPSTREAM_BODY);
    };
    const rate = await interleaved(ROUNDS, { berth: load(berth.ports), Caddy: load(caddy), nginx: load(nginx) });
    for (const [peer, target] of [['Caddy', ['>=', 1.3]], ['nginx']]) {
      const figures = `${formatFigure(rate.berth)} and ${formatFigure(rate[peer])} requests/s`;
      yield formatRow(`Proxy over ${scheme.toUpperCase()}, against ${peer}`, figures, rate.berth / rate[peer], target);
    }
  }
}
