// Run by network.test.js, as root of a new network and mount namespace that stands for the host.
import { readdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { networkInterfaces } from 'node:os';
import { dirname, join } from 'node:path';
import t from 'tap';
import { canOpenTun } from '../../dist/machines/host/network.js';
import { inside, readIfThere, startMachineServer } from '../support/machines.js';
import { BASE_ENV, must, ROOT, run, scratch, start, until, writeFiles } from '../support/run.js';
import { createUser } from '../support/user.js';

if (Object.keys(networkInterfaces()).length > 0) throw new Error('This must run in a network namespace of its own.');

const HOST = '10.99.0.1';
const WORLD = { allowed: '10.99.0.2', private: '10.98.0.2', internet: '203.0.113.2' };
const sh = (script, options) => must(run('sh', ['-ec', script], options));

// The world is a second namespace, with a web server that is also a Debian repository, and a resolver.
const site = writeFiles(scratch(), {
  ping: 'world',
  'package/DEBIAN/control': 'Package: greeting\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a file\n',
  'package/usr/share/greeting': 'installed',
  'resolv.conf': `nameserver ${WORLD.allowed}\n`,
});
await sh(
  `chmod -R go=rX .; dpkg-deb --root-owner-group -b package greeting.deb
  { cat package/DEBIAN/control; echo Filename: ./greeting.deb; stat -c 'Size: %s' greeting.deb; echo SHA256: $(sha256sum <greeting.deb | cut -c-64); } >Packages`,
  { cwd: site },
);
const SERVE = `
  require('http').createServer((q, r) => require('fs').readFile('.' + q.url, (error, body) => r.writeHead(error ? 404 : 200).end(body))).listen(80, '0.0.0.0');
  const dns = require('dgram').createSocket('udp4', (query, from) => {
    const question = query.subarray(12, query.indexOf(0, 12) + 5);
    const answer = question.at(-3) === 1 ? [192, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, ...'${WORLD.internet}'.split('.')] : [];
    dns.send(Buffer.from([query[0], query[1], 129, 128, 0, 1, 0, answer.length ? 1 : 0, 0, 0, 0, 0, ...question, ...answer]), from.port, from.address);
  }).bind(53, () => console.log('up'));`;
const world = start('unshare', ['--net', process.execPath, '-e', SERVE], { cwd: site });
t.teardown(() => world.child.kill());
await until(world.stdout, world.stderr);
await sh(`ip link set lo up; ip link add here type veth peer name there netns ${world.child.pid}
  ip address add ${HOST}/24 dev here; ip link set here up; ip route add default via ${WORLD.allowed}
  nsenter -t ${world.child.pid} -n sh -ec 'ip link set there up; for a in ${Object.values(WORLD).join(' ')}; do ip address add $a/24 dev there; done'
  mount --bind ${site}/resolv.conf /etc/resolv.conf`);

const relays = () =>
  readdirSync('/proc').filter(
    (pid) =>
      readIfThere(`/proc/${pid}/comm`) === 'slirp4netns\n' && readIfThere(`/proc/${pid}/net/dev`).includes('here:'),
  );

let hostVisits = 0;
const service = createServer((_, response) => response.end(`host ${++hostVisits}`)).listen(9000, '0.0.0.0');
t.teardown(() => service.close());
const hasTun = await canOpenTun();

t.test('from the host itself, all of these answer', async (t) => {
  for (const address of Object.values(WORLD)) t.equal(await sh(`curl -sS http://${address}/ping`), 'world');
  t.equal(await sh(`curl -sS http://${HOST}:9000`), 'host 1');
});

for (const runtime of ['sandbox', 'qemu', ...(process.env.DATABASE ? [] : ['firecracker'])]) {
  t.test(runtime, async (t) => {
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

    // A user who may not open /dev/net/tun has machines with no way out at all.
    for (const host of [WORLD.allowed, WORLD.internet, 'name.test'])
      t.equal(await reach(host), hasTun ? 'world' : '', host);
    const gateways = ['10.0.2.2', '10.0.2.3', '10.0.3.2'];
    const closed = [
      WORLD.private,
      ...[HOST, ...gateways].map((host) => `${host}:9000`),
      ...['10.0.2.100', '10.0.3.15', ...gateways].map((host) => `${host}:8080`),
    ];
    for (const host of closed) t.equal(await reach(host), '', host);
    t.equal(hostVisits, 1);

    if (hasTun && runtime !== 'firecracker') {
      const install = `rm -f /etc/apt/sources.list.d/*; echo 'deb [trusted=yes] http://name.test/ ./' >/etc/apt/sources.list
        apt-get -qq update && apt-get -qq install greeting >/dev/null && cat /usr/share/greeting`;
      t.equal(await caller.sh(install), 'installed', 'apt works');
    }

    await caller.sh('touch /run/proof');
    await server.stop('SIGKILL');
    await server.start();
    await caller.sh('test -e /run/proof');
    t.same([await reach(WORLD.internet), await reach(WORLD.private)], [hasTun ? 'world' : '', ''], 'after a crash too');

    await Promise.all([must(alice.ssh(`rm a-${runtime} -y`)), must(bob.ssh(`rm b-${runtime} -y`))]);
    await until(() => relays().length === 0, 'the relays to end with their machines');
    t.same(server.errors(), []);
  });
}
