import '../test/support/namespaces.js';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { bareImage, startLxd } from '../test/support/lxd.js';
import { inside, readIfThere, startMachineServer } from '../test/support/machines.js';
import { must, scratch, until } from '../test/support/run.js';
import { startDatabase } from '../test/support/servers.js';
import { createAdmin, createUser } from '../test/support/user.js';
import { wrk } from './load.js';
import { upstreamOn } from './proxy.js';
import { interleaved, memoryOf, row, timed, whole } from './support.js';

const ROUNDS = 5;
const MACHINES = 40;
/** Long enough for a spare to be replaced. */
const SETTLE_MS = 10_000;

const cleanUps = [];
const scope = { teardown: (cleanUp) => cleanUps.unshift(cleanUp) };

async function creating(lxd, user) {
  const firstCommand = (flags) => async (round) => {
    const name = `timed-${round}`;
    await sleep(SETTLE_MS);
    const took = await timed(() => must(user.ssh(`new ${name} ${flags}`)).then(() => inside(user, name).sh('true')));
    await must(user.ssh(`rm ${name} --yes`));
    return took;
  };
  const [{ fingerprint }] = await lxd.query('/images?recursion=1&project=berth');
  async function byHand() {
    const lxc = (...args) => lxd.lxc('--project=berth', ...args);
    const init = 'raw.lxc=lxc.init.cmd = /.berth/bin/sleep 600';
    await sleep(SETTLE_MS);
    const took = await timed(() =>
      lxc('launch', fingerprint, 'plain', '-s', 'pool', '-c', init).then(() => lxc('exec', 'plain', 'true')),
    );
    await lxc('delete', '--force', 'plain');
    return took;
  }
  // A spare has the usual size, so another size starts from the image.
  const ms = await interleaved(ROUNDS, { warm: firstCommand(''), bare: firstCommand('--memory 512M'), byHand });
  for (const [what, figure] of [
    ['`new` to first command on a cluster', ms.warm],
    ['The same with no spare machine', ms.bare],
  ])
    console.log(
      row(`${what}, against \`lxc launch\``, `${whole(figure)} and ${whole(ms.byHand)} ms`, figure / ms.byHand),
    );
}

async function proxying(servers) {
  const loads = {};
  for (const [name, [server, user]] of Object.entries(servers)) {
    await must(user.ssh('share public app'));
    await inside(user, 'app').sh('cat > upstream.js', { input: upstreamOn(8080) });
    await inside(user, 'app').serve('node upstream.js');
    loads[name] = () => wrk(`http://127.0.0.1:${server.ports.http}/`, 'app.localhost', 3);
  }
  const { cluster, sandbox } = await interleaved(ROUNDS, loads);
  console.log(
    row(
      'Proxy to a container, against a sandbox',
      `${whole(cluster)} and ${whole(sandbox)} requests/s`,
      cluster / sandbox,
    ),
  );
}

/** The proportional set size of LXD and of the helpers that it keeps for each machine, in MB. */
function lxdMemory() {
  const isLxd = (pid) => /^(\S*\/)?lxd\0|^\[lxc monitor\]/.test(readIfThere(`/proc/${pid}/cmdline`));
  const kib = (pid) => Number(/^Pss:\s+(\d+)/m.exec(readIfThere(`/proc/${pid}/smaps_rollup`))?.[1] ?? 0);
  return (
    readdirSync('/proc')
      .filter(isLxd)
      .map(kib)
      .reduce((sum, each) => sum + each, 0) / 977
  );
}

async function holding([main, standby], user) {
  const names = Array.from({ length: MACHINES }, (_, at) => `idle-${at}`);
  await must(user.ssh('image import bare', { input: await bareImage() }));
  const before = { lxd: lxdMemory(), descriptors: readdirSync(`/proc/${main.pid}/fd`).length };
  const starting = await timed(async () => {
    for (const name of names) await must(user.ssh(`new ${name} --image bare --memory 256M`));
  });
  await must(user.ssh('', { input: names.map((name) => `share public ${name}\n`).join('') }));
  for (const name of names) await inside(user, name).sh('echo up >ping; httpd -p 8080');
  const each = (lxdMemory() - before.lxd) / MACHINES;
  console.log(row("LXD's memory for each machine, against 256 MiB", `${whole(each)} MB`, each / 268));
  const descriptors = (readdirSync(`/proc/${main.pid}/fd`).length - before.descriptors) / MACHINES;

  const idle = memoryOf(standby.pid);
  const answers = (name) => until(async () => (await standby.get(name, '/ping')).status === 200);
  const taking = await timed(() => main.stop().then(() => Promise.all(names.map(answers))));
  console.log(
    row(
      `Taking over ${MACHINES} machines, against making them`,
      `${whole(taking)} and ${whole(starting)} ms`,
      taking / starting,
    ),
  );
  const added = (memoryOf(standby.pid) - idle) / MACHINES;
  console.log(
    row(
      "The server's memory for each, against 256 MiB",
      `${whole(added, 1)} MB, and ${whole(descriptors)} descriptors`,
      added / 268,
    ),
  );
}

try {
  const [lxd, database] = [await startLxd(scope, '127.0.0.1'), await startDatabase(scope)];
  const shared = {
    ...(await lxd.client()),
    ...{ BERTH_DATABASE_URL: (await database.link()).url, BERTH_STORAGE: join(scratch(), 'storage') },
    ...{ BERTH_SECRET: '0'.repeat(64), BERTH_SIGNUP: 'open' },
  };
  const pair = [];
  for (const [at, spares] of ['1', '0'].entries()) {
    const own = { BERTH_PEER_ADDRESS: `127.0.0.1:${7401 + at}`, BERTH_SPARE_MACHINES: spares };
    pair.push(await startMachineServer(scope, { ...shared, ...own }));
  }
  const user = await createAdmin({ ...pair[0], adminCode: pair[1].adminCode });
  await must(user.ssh('admin tier set default --machines 100 --cpus 100 --memory 100G --disk 1000G'));
  const local = await startMachineServer(scope, { BERTH_RUNTIME: 'sandbox' });
  const localUser = await createUser(local, 'bench');
  for (const each of [user, localUser]) await must(each.ssh('new app'));

  await creating(lxd, user);
  await proxying({ cluster: [pair[0], user], sandbox: [local, localUser] });
  await holding(pair, user);
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}
