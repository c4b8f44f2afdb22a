import '../test/support/namespaces.js';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { bareImage, startLxd } from '../test/support/lxd.js';
import { inside, startMachineServer } from '../test/support/machines.js';
import { readIfThere } from '../test/support/processes.js';
import { must, scratch, until } from '../test/support/run.js';
import { startDatabase } from '../test/support/servers.js';
import { createAdmin, createUser } from '../test/support/user.js';
import { wrk } from './load.js';
import { upstreamSource } from './proxy.js';
import { formatFigure, formatRow, interleaved, memoryOf, timed } from './support.js';

const ROUNDS = 5;
const MACHINES = 40;
/** Long enough for the warm pool to refill. */
const SETTLE_MS = 10_000;

const cleanUps = [];
const scope = { teardown: (cleanUp) => cleanUps.unshift(cleanUp) };

async function measureCreation(lxd, user) {
  const firstCommand = (flags) => async (round) => {
    const name = `timed-${round}`;
    await sleep(SETTLE_MS);
    const elapsed = await timed(() => must(user.ssh(`new ${name} ${flags}`)).then(() => inside(user, name).sh('true')));
    await must(user.ssh(`rm ${name} --yes`));
    return elapsed;
  };
  const [{ fingerprint }] = await lxd.query('/images?recursion=1&project=berth');
  async function launchWithLxc() {
    const lxc = (...args) => lxd.lxc('--project=berth', ...args);
    const init = 'raw.lxc=lxc.init.cmd = /.berth/bin/sleep 600';
    await sleep(SETTLE_MS);
    const elapsed = await timed(() =>
      lxc('launch', fingerprint, 'plain', '-s', 'pool', '-c', init).then(() => lxc('exec', 'plain', 'true')),
    );
    await lxc('delete', '--force', 'plain');
    return elapsed;
  }
  // The warm pool holds only the default size, so any other size starts from the image.
  const ms = await interleaved(ROUNDS, {
    warm: firstCommand(''),
    bare: firstCommand('--memory 512M'),
    byHand: launchWithLxc,
  });
  for (const [title, figure] of [
    ['`new` to first command on a cluster', ms.warm],
    ['The same with no spare machine', ms.bare],
  ])
    console.log(
      formatRow(
        `${title}, against \`lxc launch\``,
        `${formatFigure(figure)} and ${formatFigure(ms.byHand)} ms`,
        figure / ms.byHand,
      ),
    );
}

async function measureProxy(servers) {
  const loads = {};
  for (const [name, [server, user]] of Object.entries(servers)) {
    await must(user.ssh('share public app'));
    await inside(user, 'app').sh('cat > upstream.js', { input: upstreamSource(8080) });
    await inside(user, 'app').serve('node upstream.js');
    loads[name] = () => wrk(`http://127.0.0.1:${server.ports.http}/`, 'app.localhost', 3);
  }
  const { cluster, sandbox } = await interleaved(ROUNDS, loads);
  console.log(
    formatRow(
      'Proxy to a container, against a sandbox',
      `${formatFigure(cluster)} and ${formatFigure(sandbox)} requests/s`,
      cluster / sandbox,
    ),
  );
}

/** Returns the proportional set size of LXD and its per-machine helper processes, in MB. */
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

async function measureIdleMachines([main, standby], user) {
  const names = Array.from({ length: MACHINES }, (_, index) => `idle-${index}`);
  await must(user.ssh('image import bare', { input: await bareImage() }));
  const before = { lxd: lxdMemory(), descriptors: readdirSync(`/proc/${main.pid}/fd`).length };
  const createMs = await timed(async () => {
    for (const name of names) await must(user.ssh(`new ${name} --image bare --memory 256M`));
  });
  await must(user.ssh('', { input: names.map((name) => `share public ${name}\n`).join('') }));
  for (const name of names) await inside(user, name).sh('echo up >ping; httpd -p 8080');
  const lxdPerMachine = (lxdMemory() - before.lxd) / MACHINES;
  console.log(
    formatRow(
      "LXD's memory for each machine, against 256 MiB",
      `${formatFigure(lxdPerMachine)} MB`,
      lxdPerMachine / 268,
    ),
  );
  const descriptors = (readdirSync(`/proc/${main.pid}/fd`).length - before.descriptors) / MACHINES;

  const standbyMemory = memoryOf(standby.pid);
  const waitUntilServed = (name) => until(async () => (await standby.get(name, '/ping')).status === 200);
  const adoptMs = await timed(() => main.stop().then(() => Promise.all(names.map(waitUntilServed))));
  console.log(
    formatRow(
      `Taking over ${MACHINES} machines, against making them`,
      `${formatFigure(adoptMs)} and ${formatFigure(createMs)} ms`,
      adoptMs / createMs,
    ),
  );
  const added = (memoryOf(standby.pid) - standbyMemory) / MACHINES;
  console.log(
    formatRow(
      "The server's memory for each, against 256 MiB",
      `${formatFigure(added, 1)} MB, and ${formatFigure(descriptors)} descriptors`,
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
  const servers = [];
  for (const [index, spares] of ['1', '0'].entries()) {
    const serverSettings = { BERTH_PEER_ADDRESS: `127.0.0.1:${7401 + index}`, BERTH_SPARE_MACHINES: spares };
    servers.push(await startMachineServer(scope, { ...shared, ...serverSettings }));
  }
  const user = await createAdmin({ ...servers[0], adminCode: servers[1].adminCode });
  await must(user.ssh('admin tier set default --machines 100 --cpus 100 --memory 100G --disk 1000G'));
  const local = await startMachineServer(scope, { BERTH_RUNTIME: 'sandbox' });
  const localUser = await createUser(local, 'bench');
  for (const each of [user, localUser]) await must(each.ssh('new app'));

  await measureCreation(lxd, user);
  await measureProxy({ cluster: [servers[0], user], sandbox: [local, localUser] });
  await measureIdleMachines(servers, user);
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}
