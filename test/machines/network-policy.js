// network.test.js runs this file as root of a new network and mount namespace, which plays the host.
import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { canOpenTun } from '#src/machines/host/network.js';
import { inside, startMachineServer } from '../support/machines.js';
import { readIfThere } from '../support/processes.js';
import { BASE_ENV, must, ROOT, until } from '../support/run.js';
import { createUser } from '../support/user.js';
import { HOST, INSTALL, sh, startWorld, WORLD } from '../support/world.js';

const world = await startWorld(t);

const relays = () =>
  readdirSync('/proc').filter(
    (pid) =>
      readIfThere(`/proc/${pid}/comm`) === 'slirp4netns\n' && readIfThere(`/proc/${pid}/net/dev`).includes('here:'),
  );

const hasTun = await canOpenTun();

t.test('the host itself can reach every test address', async (t) => {
  for (const address of Object.values(WORLD)) t.equal(await sh(`curl -sS http://${address}/ping`), 'world');
  t.equal(await sh(`curl -sS http://${HOST}:9000`), `host ${world.hostVisits}`);
});

for (const runtime of ['sandbox', 'qemu', ...(process.env.DATABASE ? [] : ['firecracker'])]) {
  t.test(`a ${runtime} guest reaches only the internet and allowed ranges`, async (t) => {
    const server = await startMachineServer(t, {
      PATH: [join(ROOT, 'test/support/firecracker'), dirname(process.execPath), BASE_ENV.PATH].join(':'),
      BERTH_RUNTIME: runtime,
      BERTH_OUTBOUND: 'internet',
      BERTH_OUTBOUND_ALLOW: '10.99.0.0/24,10.0.2.0/24',
      BERTH_DATABASE_URL: process.env.DATABASE,
      BERTH_SECRET: '0'.repeat(64),
    });
    const [alice, bob] = [await createUser(server, 'git'), await createUser(server, 'git')];
    await Promise.all([must(alice.ssh(`new a-${runtime}`)), must(bob.ssh(`new b-${runtime}`))]);
    const [caller, other] = [inside(alice, `a-${runtime}`), inside(bob, `b-${runtime}`)];
    await other.sh('echo other > ping');
    await other.serve('python3 -m http.server 8080');
    const reach = async (host) => (await caller.run(`curl -sS -m 20 http://${host}/ping`)).stdout;

    // Without access to /dev/net/tun, machines have no outbound network at all.
    for (const host of [WORLD.allowed, WORLD.internet, 'name.test'])
      t.equal(await reach(host), hasTun ? 'world' : '', host);
    const gateways = ['10.0.2.2', '10.0.2.3', '10.0.3.2'];
    const blocked = [
      WORLD.private,
      ...[HOST, ...gateways].map((host) => `${host}:9000`),
      ...['10.0.2.100', '10.0.3.15', ...gateways].map((host) => `${host}:8080`),
    ];
    const { hostVisits } = world;
    for (const host of blocked) t.equal(await reach(host), '', host);
    t.equal(world.hostVisits, hostVisits);

    if (hasTun && runtime !== 'firecracker') {
      t.equal(await caller.sh(INSTALL), 'installed', 'apt works');
    }

    await caller.sh('touch /run/proof');
    await server.stop('SIGKILL');
    await server.start();
    await caller.sh('test -e /run/proof');
    t.same(
      [await reach(WORLD.internet), await reach(WORLD.private)],
      [hasTun ? 'world' : '', ''],
      'the policy still applies after a server crash',
    );

    await Promise.all([must(alice.ssh(`rm a-${runtime} -y`)), must(bob.ssh(`rm b-${runtime} -y`))]);
    await until(() => relays().length === 0, 'the relays to end with their machines');
    t.same(server.errors(), []);
  });
}
