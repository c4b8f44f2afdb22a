import { enterNetwork } from '../dist/machines/host/cell.js';
import { inside, machineProcesses, startMachineServer } from '../test/support/machines.js';
import { must } from '../test/support/run.js';
import { PROGRAM } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { startCaddy } from './peers.js';
import { interleaved, ON_SERVER_CORE, row, whole, wrk } from './support.js';

const ROUNDS = 5;
const SECONDS = 3;

/** As little work as an upstream can do, so that the proxy is what is measured. */
const UPSTREAM = `const answer = Buffer.from('HTTP/1.1 200 OK\\r\\nContent-Type: text/plain\\r\\nContent-Length: 1000\\r\\n\\r\\n' + 'x'.repeat(1000));
require('net').createServer({ noDelay: true }, (socket) => socket.on('error', () => {}).on('data', () => socket.write(answer))).listen(8080, '127.0.0.1');`;

/** A 1 KB answer from one process in a sandbox. Caddy, and wrk for it, join the sandbox's network to reach that. */
export async function* proxy(scope) {
  const command = [...ON_SERVER_CORE, process.execPath, PROGRAM, 'serve'];
  const berth = await startMachineServer(scope, { BERTH_RUNTIME: 'sandbox' }, { command });
  const user = await createUser(berth, 'bench');
  await must(user.ssh('', { input: 'new app\nshare public app\n' }));
  await inside(user, 'app').sh('cat > upstream.js', { input: UPSTREAM });
  await inside(user, 'app').serve('taskset -c 1 node upstream.js');
  const beside = enterNetwork(Number(machineProcesses(berth)[0]));
  const caddy = await startCaddy(
    scope,
    'reverse_proxy 127.0.0.1:8080 {\ntransport http {\nkeepalive_idle_conns_per_host 100\n}\n}',
    beside,
  );

  for (const scheme of ['https', 'http']) {
    const load = (ports, where) => () =>
      wrk(`${scheme}://127.0.0.1:${ports[scheme]}/`, 'app.localhost', SECONDS, { prefix: where });
    const rate = await interleaved(ROUNDS, { berth: load(berth.ports), caddy: load(caddy, beside) });
    const figures = `${whole(rate.berth)} and ${whole(rate.caddy)} requests/s`;
    yield row(`Proxy over ${scheme.toUpperCase()}, against Caddy`, figures, rate.berth / rate.caddy, ['>=', 1]);
  }
}
